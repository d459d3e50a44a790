"""How much costly work may be done. It is earned by time on the line, so results do not depend on the machine."""


class Budget:
    def __init__(self, effort: float, symbol: float, rate_hz: float) -> None:
        """`effort` is in passes of the coherent detector over a symbol, for each symbol's time on the line.

        A symbol is `symbol` samples at `rate_hz`. A second's earnings may be put by.
        """
        self._per_sample = effort / symbol
        self._left = self._most = self._per_sample * rate_hz
        self.frozen = False  # while the machine cannot keep up

    def earn(self, samples: int) -> None:
        self._left = min(self._left + self._per_sample * samples, self._most)

    def can_afford(self, symbols: float) -> bool:
        return self._left >= symbols and not self.frozen

    def afford(self, symbols: float) -> bool:
        if not self.can_afford(symbols):
            return False
        self._left -= symbols
        return True
