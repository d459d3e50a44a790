"""Waits that grow with each failure in a row."""


class Backoff:
    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self.failures = 0

    def fail(self) -> float:
        """Count a failure; returns how long to wait."""
        self.failures += 1
        return float(min(self._first_s * 2 ** min(self.failures - 1, 30), self._longest_s))

    def reset(self) -> None:
        self.failures = 0
