"""Buys slack on a host that stalls: the scopes sample a little slower, so that each window lasts longer.

The stitcher brings such windows back to the source's rate. A rate that the user has named is never lowered.
"""

import math

from gridsniff.hw.bitscope.schedule import Plan
from gridsniff.hw.bitscope.scope import WINDOW_SAMPLES
from gridsniff.hw.settings import BitScopeSettings

_SHARES = (1.0, 8 / 9, 4 / 5)  # of the rate, each n / (n + 1); from 250 kS/s each still holds all of CENELEC A
_CALM_S = 600.0
_SETTLING_ROUNDS = 2  # a relay that has just begun has no slack yet


class RateBackoff:
    def __init__(self, settings: BitScopeSettings) -> None:
        self._rates_hz = [
            settings.rate * share for share in _SHARES[: 1 if "rate" in settings.model_fields_set else None]
        ]
        self._longer_s = [WINDOW_SAMPLES / rate_hz - WINDOW_SAMPLES / settings.rate for rate_hz in self._rates_hz]
        self._close_calls_s = [-math.inf] * (len(self._rates_hz) - 1)  # the last that each step but the slowest had
        self._calm_s = math.inf  # when the first of them runs out
        self._take_step(0)

    def _take_step(self, step: int) -> None:
        self.step, self._turns, self.rate_hz = step, 0, self._rates_hz[step]
        self.longer_s = self._longer_s[step]  # than a window at the full rate

    def slack_s(self, plan: Plan) -> float:
        return plan.slack_s + (plan.scopes - 1) * self.longer_s

    def start_again(self) -> None:
        self._turns = 0

    def note(self, plan: Plan, spare_s: float, now_s: float) -> None:
        """A scope was armed with `spare_s` left. A step has a close call if it would have left under half the plan's slack."""
        self._turns += 1
        lacking_s = plan.slack_s / 2 - spare_s + (plan.scopes - 1) * self.longer_s  # at the full rate
        if lacking_s <= 0 and now_s < self._calm_s:
            return
        for step in range(len(self._close_calls_s) if self._turns > _SETTLING_ROUNDS * plan.scopes else 0):
            if (plan.scopes - 1) * self._longer_s[step] < lacking_s:
                self._close_calls_s[step] = now_s
        recent_s = [at_s for at_s in self._close_calls_s if now_s - at_s < _CALM_S]
        self._calm_s = min(recent_s, default=math.inf) + _CALM_S
        if self.step != len(recent_s):
            self._take_step(len(recent_s))
