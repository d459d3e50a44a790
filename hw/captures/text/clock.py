"""The sample rate, and where traces start, from a time column."""

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array

_SHORTEST_TRACE = 16
_NEW_TRACE_STEPS = 100


class Clock:
    """Fits a line to the rows where the time changes, which stay exact however coarsely it is rounded."""

    def __init__(self, needs_rate: bool) -> None:
        self._needs_rate = needs_rate
        self._origin = self._last = 0.0
        self._rows = 0  # of this trace
        self._sums = np.zeros(5)  # of this trace's 1, row, time, row^2 and row x time
        self._spread = self._moment = self._longest = 0.0
        self._longest_line, self._repeats = 0, False

    def breaks(self, times: Array, lines: Array) -> list[int]:
        """The rows at which time starts again or leaps."""
        steps = np.diff(times, prepend=self._last if self._rows else times[0])
        usual = float(np.median(steps)) if steps[1:].all() and len(steps) > 2 else np.inf
        rows = np.flatnonzero(~(steps >= 0) | (steps > _NEW_TRACE_STEPS * usual))
        too_soon = np.diff(rows, prepend=-self._rows) < _SHORTEST_TRACE
        too_soon |= ~(np.abs(steps[rows]) > (_SHORTEST_TRACE - 2) * np.median(np.abs(steps)))
        if self._needs_rate and too_soon.any():
            line = lines[rows[too_soon.argmax()]]
            raise InputError(f"time does not run evenly forwards at line {line:.0f}; sort the rows or give --rate")
        return rows[~too_soon].tolist()  # type: ignore[no-any-return]

    def follows_on(self, time: float) -> bool:
        """Whether this is the time of the present trace's next row."""
        if self._rows < 2 or self._last <= self._origin:
            return False
        step = (self._last - self._origin) / (self._rows - 1)
        return bool(
            0 <= time - self._last <= self._longest if self._repeats else abs(time - self._last - step) < step / 2
        )

    def next_trace(self) -> None:
        count, rows, times, squares, products = self._sums
        if count:
            self._spread += squares - rows * rows / count
            self._moment += products - rows * times / count
        self._sums, self._rows = np.zeros(5), 0

    def add(self, times: Array, lines: Array) -> None:
        if not len(times):
            return
        if not self._rows:
            self._origin = self._last = float(times[0])
        steps = np.diff(times, prepend=self._last)
        self._repeats |= not steps[1:].all()
        if steps.max() > self._longest:
            self._longest, self._longest_line = float(steps.max()), int(lines[steps.argmax()])
        changes = np.flatnonzero(steps)
        rows, middles = changes + float(self._rows), (times - steps / 2)[changes] - self._origin
        self._sums += np.array([len(rows), rows.sum(), middles.sum(), rows @ rows, rows @ middles])
        self._rows, self._last = self._rows + len(times), float(times[-1])

    def rate_hz(self, scale: float) -> tuple[float, float]:
        """0 if it cannot be told; and its relative doubt."""
        self.next_trace()
        if not self._needs_rate or self._spread <= 0 or self._moment <= 0:
            return 0.0, 0.0
        step = self._moment / self._spread
        if not self._repeats and self._longest > 1.9 * step:
            raise InputError(
                f"time jumps at line {self._longest_line}, so rows are missing; export it again or give --rate"
            )
        rate_hz, doubt = 1 / (step * scale), self._repeats / np.sqrt(self._spread)  # a change lies within a row
        rounded = (float(f"{rate_hz:.{digits}g}") for digits in range(1, 8))
        return next((one for one in rounded if abs(one / rate_hz - 1) <= doubt), float(f"{rate_hz:.7g}")), float(doubt)
