"""Ties a scope's wrapping timestamps to host time.

Each arming lies between a request and its reply, which bounds the host time at the scope's zero. The bounds of
successive armings are intersected, and widened by what the clocks can drift, so a late reply does no harm.
A trace's end lies before the arrival of its closing packet, which is one more bound.
"""

from gridsniff.hw.settings import SCOPE_CLOCK_HZ

WRAP = 1 << 32
DRIFT = 300e-6  # the most that a scope's clock and the host's differ


class ScopeClock:
    def __init__(self) -> None:
        self._earliest_s = self._latest_s = self._updated_s = 0.0
        self._known = False

    @property
    def doubt_s(self) -> float:
        return (self._latest_s - self._earliest_s) / 2

    def armed(self, stamp: int, asked_s: float, answered_s: float) -> float:
        """Returns the stamp in the scope's own seconds, unwrapped."""
        wraps = round(((asked_s - self._earliest_s) * SCOPE_CLOCK_HZ - stamp) / WRAP) if self._known else 0
        own_s = (stamp + wraps * WRAP) / SCOPE_CLOCK_HZ
        slack_s = DRIFT * (asked_s - self._updated_s)
        earliest_s = max(self._earliest_s - slack_s, asked_s - own_s)
        latest_s = min(self._latest_s + slack_s, answered_s - own_s)
        if not self._known or earliest_s > latest_s:
            earliest_s, latest_s = asked_s - own_s, answered_s - own_s
        self._earliest_s, self._latest_s, self._updated_s, self._known = earliest_s, latest_s, asked_s, True
        return own_s

    def passed(self, own_s: float, by_s: float) -> None:
        """That moment had passed by this host time."""
        if self._earliest_s <= by_s - own_s < self._latest_s:
            self._latest_s = by_s - own_s

    def host_s(self, own_s: float) -> float:
        return own_s + (self._earliest_s + self._latest_s) / 2
