"""Steers one scope's trigger level by what really fires.

The comparator has its own DAC, which may be tens of millivolts off the converter's scale. So short probing traces find
the lowest setting at which the quiet line does not fire, and the level stands a margin above that. A window that fired
with no frame in it widens the margin, and time narrows it again.
"""

from collections import deque
from collections.abc import Awaitable, Callable

from gridsniff.hw.bitscope.levels import spread
from gridsniff.hw.bitscope.scope import Samples, Setup

PROBE_S = 0.002
_PRETRIGGER_S = 0.003  # a whole chirp, should only its end fire the trigger
_REACH_V = 0.2  # how far off the comparator may be
_FINEST_V = 0.002
_LEAST_MARGIN_V = 0.004
_HALVING_S = 60.0
_SEARCH_AGAIN_S = 30.0
_SIGNAL_OVER_NOISE = 1.4


class Comparator:
    def __init__(self, fixed_v: float | None) -> None:
        self._fixed_v = fixed_v
        self._noises_v: deque[float] = deque(maxlen=32)
        self._mean_v = self._step_v = 0.0
        self._quiet_v: float | None = None  # the lowest setting at which a probe did not fire
        self._margin_v = _LEAST_MARGIN_V
        self._observed_s = self._search_s = 0.0

    @property
    def _widest_v(self) -> float:
        """The margin that noise can call for. More would serve only to hide impulses, and weak frames with them."""
        return min(max(6 * min(self._noises_v, default=0.0), 3 * self._step_v), 64 * self._step_v)

    @property
    def level_v(self) -> float:
        if self._fixed_v:
            return self._fixed_v
        if self._quiet_v is None:  # nothing could be probed, so the converter's scale must do
            return round(self._mean_v + self._widest_v, 3)
        return round(self._quiet_v + self._margin_v, 3)

    def setup(self, span_v: float) -> Setup:
        # As a level, a setting that is too low fires at once and is corrected. As an edge it would stay silent.
        return Setup(span_v, trigger_v=self.level_v, pretrigger_s=_PRETRIGGER_S, on_edge=self._quiet_v is None)

    async def probe(self, fires: Callable[[float], Awaitable[bool]], now_s: float) -> None:
        """Traffic can make a probe fire but never keep it quiet, so the lowest quiet setting ever found is the truth."""
        if self._fixed_v or (self._quiet_v is None and now_s < self._search_s):
            return
        low_v = self._mean_v - _REACH_V
        if self._quiet_v is None:
            self._search_s = now_s + _SEARCH_AGAIN_S
            high_v = self._mean_v + _REACH_V + self._widest_v
            if not await fires(low_v):
                return
            if await fires(high_v):  # a frame, probably
                self._search_s = now_s + 1.0
                return
        elif await fires(high_v := self._quiet_v - _FINEST_V):
            return
        elif await fires(high_v - 2 * _FINEST_V):
            low_v = high_v
        while high_v - low_v > _FINEST_V:
            middle_v = (low_v + high_v) / 2
            low_v, high_v = (middle_v, high_v) if await fires(middle_v) else (low_v, middle_v)
        self._quiet_v = high_v

    def observe(self, samples: Samples, fired: bool, now_s: float) -> None:
        seen = spread(samples)
        if not seen.pieces_v:
            return
        if self._step_v != samples.span_v / 256:
            self._noises_v.clear()
        self._noises_v.append(seen.noise_v)
        self._step_v = samples.span_v / 256
        self._mean_v += (seen.mean_v - self._mean_v) / len(self._noises_v)
        self._margin_v = max(_LEAST_MARGIN_V, self._margin_v * 0.5 ** ((now_s - self._observed_s) / _HALVING_S))
        self._observed_s = now_s
        # A frame outlasts several pieces, and an impulse does not. Below half a step, rounding hides the noise.
        loud_v = _SIGNAL_OVER_NOISE * max(min(self._noises_v), self._step_v / 2)
        if fired and sum(piece_v > loud_v for piece_v in seen.pieces_v[:12]) < 4:
            if self._margin_v > 0.9 * self._widest_v and now_s >= self._search_s:
                self._quiet_v = None  # the noise has risen, or the offset has moved
            self._margin_v = min(1.6 * self._margin_v, self._widest_v)
