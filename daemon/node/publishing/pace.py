"""How fast records go out. A broker that discards what passes its quota sets the pace."""

_SLOWEST_PER_S = 5.0
_BURST_S = 0.25
_QUOTA_S = 1.0
_DOUBLING_S = 60.0


class Pace:
    def __init__(self, most_per_s: float) -> None:
        self._most_per_s = self.per_s = most_per_s
        self._paid_s = self._changed_s = self._second_s = 0.0
        self._this_second = self._best_second = 0

    def allowed(self, now_s: float) -> int:
        if self.per_s < self._most_per_s and now_s > self._changed_s:
            self.per_s = min(self._most_per_s, self.per_s * 2 ** min((now_s - self._changed_s) / _DOUBLING_S, 1))
            self._changed_s = now_s
        self._paid_s = max(self._paid_s, now_s - _BURST_S)
        return int((now_s - self._paid_s) * self.per_s)

    def sent(self) -> None:
        self._paid_s += 1 / self.per_s

    def acknowledged(self, now_s: float) -> None:
        if now_s - self._second_s >= 1:
            self._second_s, self._this_second = now_s, 0
        self._this_second += 1
        self._best_second = max(self._best_second, self._this_second)

    def slow_down(self, now_s: float, for_s: float) -> None:
        """To a little under what got through. What was lost in the same burst shows within `for_s`, and counts once."""
        if now_s >= self._changed_s:
            # A spent quota lets nothing through for a while, which says little about its size.
            least = self.per_s / (10 if self.per_s == self._most_per_s else 1.5)
            self.per_s = max(_SLOWEST_PER_S, 0.7 * min(self.per_s, max(self._best_second, least)))
            self._changed_s, self._best_second = now_s + for_s + _QUOTA_S, 0
