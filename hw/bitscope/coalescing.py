"""When a scope's port may be left unread, since a waking costs far more than the bytes that it brings.

    request   read     read     read   last read
    |.......|........|........|........|.....|    a dump, which USB hands over each millisecond
    |.........|                                   a reply that can wait

A watched dump is read as it comes from just before its end, which shows how long dumps take. The others are slept through.
"""

import math

ReadWindow = tuple[float, float]  # from when the port is worth reading, and when it must be read

_READ_BYTES = 3072  # three quarters of what a tty holds; with more, a stall holds the dump up for longer
_LONGEST_READ_S = 0.03
_SHORTEST_S = 0.002
_NEARLY_DONE = 0.97
_OVERSLEEP_S = 0.001  # past a dump's expected end
_UNWATCHED = 15  # dumps in a row


class ReadCoalescer:
    def __init__(self) -> None:
        self._read_s = 0.0  # follows the quickest of the recent dumps
        self._step_s = math.inf
        self._last: ReadWindow = 0.0, 0.0
        self._started_s, self._count, self._watched, self._trusted = 0.0, 0, True, 0

    def next(self, now_s: float) -> ReadWindow | None:
        left_s, step_s = self._last[1] - now_s, self._step_s
        if left_s > step_s:
            return now_s + step_s / 4, now_s + step_s
        return self._last if left_s > _SHORTEST_S else None

    def expect_reply(self, now_s: float, leisure_s: float) -> None:
        self._last, self._step_s = (now_s + leisure_s / 4, now_s + leisure_s), math.inf

    def end(self) -> None:
        self._last = 0.0, 0.0

    def expect_dump(self, now_s: float, count: int, leisurely: bool) -> None:
        self._started_s, self._count, self._watched = now_s, count, not (leisurely and self._trusted)
        takes_s = self._read_s * count / _READ_BYTES
        end_s = now_s + (takes_s * _NEARLY_DONE if self._watched else takes_s + _OVERSLEEP_S)
        self._last, self._step_s = (end_s - _OVERSLEEP_S, end_s), self._read_s

    def dump_came(self, now_s: float) -> None:
        self.end()
        if not self._watched:
            self._trusted -= 1
        elif self._count > 2 * _READ_BYTES:
            read_s, before_s = (now_s - self._started_s) * _READ_BYTES / self._count, self._read_s
            self._read_s = min(read_s, 1.01 * before_s or read_s, _LONGEST_READ_S)
            # One that was over at the first look may have been much quicker still.
            self._trusted = _UNWATCHED if read_s > (1 + _NEARLY_DONE) / 2 * before_s > 0 else 0
