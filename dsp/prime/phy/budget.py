"""How much of the dear work may be done. It is earned by time on the line, so results do not depend on the machine."""

from gridsniff.dsp.prime.phy.layout import SYMBOL

_SAVED_SYMBOLS = 450.0  # about a second's earnings may be put by


class Budget:
    def __init__(self, effort: float) -> None:
        """`effort` is in passes of the coherent detector over a symbol, for each symbol's time on the line."""
        self._effort = effort
        self._left = effort * _SAVED_SYMBOLS

    def earn(self, samples: int) -> None:
        self._left = min(self._left + self._effort * samples / SYMBOL, self._effort * _SAVED_SYMBOLS)

    def can_afford(self, symbols: float) -> bool:
        return self._left >= symbols

    def afford(self, symbols: float) -> bool:
        if self._left < symbols:
            return False
        self._left -= symbols
        return True
