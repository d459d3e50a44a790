"""When a decoder that falls behind should leave out coherent detection, so that no sample need be dropped."""

_START_AT, _STOP_AT = 1 / 16, 1 / 64  # of the room for waiting samples
_TOLD_FOR_S = 60.0  # a machine that is a little too slow sheds on and off, which is one spell to its operator


class Shedding:
    def __init__(self) -> None:
        self._active = False
        self._active_s = float("-inf")

    def decide(self, fill: float, now_s: float) -> bool:
        """`fill` is the share of the room that is taken."""
        self._active = fill > (_STOP_AT if self._active else _START_AT)
        if self._active:
            self._active_s = now_s
        return self._active

    def is_recent(self, now_s: float) -> bool:
        return now_s - self._active_s < _TOLD_FOR_S
