"""Buys slack on a host that stalls: the scopes sample a little slower, so that each window lasts longer.

The stitcher brings such windows back to the source's rate. A rate that the user has named is never eased.
"""

import math

from gridsniff.hw.bitscope.schedule import Plan
from gridsniff.hw.bitscope.scope import WINDOW_SAMPLES
from gridsniff.hw.settings import BitScopeSettings

_SHARES = (1.0, 8 / 9, 4 / 5)  # of the rate, each n / (n + 1); from 250 kS/s each still holds all of CENELEC A
_CALM_S = 600.0
_SETTLING_ROUNDS = 2  # a relay that has just begun has no slack yet


class Easing:
    def __init__(self, settings: BitScopeSettings) -> None:
        self._rates_hz = [
            settings.rate * share for share in _SHARES[: 1 if "rate" in settings.model_fields_set else None]
        ]
        self._longer_s = [WINDOW_SAMPLES / rate_hz - WINDOW_SAMPLES / settings.rate for rate_hz in self._rates_hz]
        self._close_calls_s = [-math.inf] * (len(self._rates_hz) - 1)  # the last that each step but the slowest had
        self._turns = self.step = 0

    @property
    def rate_hz(self) -> float:
        return self._rates_hz[self.step]

    @property
    def longer_s(self) -> float:
        """Than a window at the full rate."""
        return self._longer_s[self.step]

    def slack_s(self, plan: Plan) -> float:
        return plan.slack_s + (plan.scopes - 1) * self.longer_s

    def start_again(self) -> None:
        self._turns = 0

    def note(self, plan: Plan, spare_s: float, now_s: float) -> None:
        """A scope was armed with `spare_s` left. A step has a close call if it would have left under half the plan's slack."""
        self._turns += 1
        for step in range(len(self._close_calls_s) if self._turns > _SETTLING_ROUNDS * plan.scopes else 0):
            if spare_s + (plan.scopes - 1) * (self._longer_s[step] - self.longer_s) < plan.slack_s / 2:
                self._close_calls_s[step] = now_s
        if self.step != (wanted := sum(now_s - at_s < _CALM_S for at_s in self._close_calls_s)):
            self.step, self._turns = wanted, 0
