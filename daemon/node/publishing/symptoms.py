"""Troubles with the broker that no single event shows."""

from collections import deque

_GROWTH_S, _FEW_RECORDS = 20.0, 50
_EVICTIONS, _EVICTIONS_WITHIN_S, _LEFT_IN_PEACE_S = 3, 120.0, 45.0


class Symptoms:
    def __init__(self) -> None:
        self._waiting: deque[tuple[float, int]] = deque()
        self._evictions_s: deque[float] = deque(maxlen=_EVICTIONS)
        self.is_falling_behind = False

    def note_backlog(self, waiting: int, now_s: float) -> None:
        if self._waiting and now_s - self._waiting[-1][0] < 1:
            return
        self._waiting.append((now_s, waiting))
        if now_s - self._waiting[0][0] >= _GROWTH_S:
            before = self._waiting.popleft()[1]
            halfway = self._waiting[len(self._waiting) // 2][1]
            self.is_falling_behind = waiting > halfway > before and waiting > _FEW_RECORDS

    def note_unreachable(self) -> None:
        """An outage explains both."""
        self._waiting.clear()
        self._evictions_s.clear()
        self.is_falling_behind = False

    def note_eviction(self, now_s: float) -> None:
        """The broker ended a sound connection. Many do not say that another client has taken its id."""
        self._evictions_s.append(now_s)

    def has_a_namesake(self, now_s: float) -> bool:
        times_s = self._evictions_s
        often = len(times_s) == _EVICTIONS and times_s[-1] - times_s[0] < _EVICTIONS_WITHIN_S
        return often and now_s - times_s[-1] < _LEFT_IN_PEACE_S
