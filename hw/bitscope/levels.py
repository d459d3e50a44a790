"""Chooses the input range and the trigger level from what the scopes see."""

from collections import deque

import numpy as np

from gridsniff.hw.bitscope.scope import Window
from gridsniff.hw.settings import SCOPE_SPANS_V

_PIECE = 256
_CLIPPING_SHARE = 0.002  # less is left to impulses
_CALM_S = 30.0
_TRIGGER_SIGMAS = 6.0


class Levels:
    def __init__(self, span_v: float | None, trigger_v: float | None) -> None:
        """None follows the signal."""
        self._auto_span, self._fixed_trigger_v = span_v is None, trigger_v
        self.span_v = span_v or 5.2
        self._noises_v: deque[float] = deque(maxlen=32)
        self._mean_v = 0.0
        self._needed_s: float | None = None  # when the signal last needed this range

    @property
    def noise_v(self) -> float:
        return min(self._noises_v, default=0.0)

    @property
    def trigger_v(self) -> float:
        if self._fixed_trigger_v:
            return self._fixed_trigger_v
        step_v = self.span_v / 256
        return step_v * round(
            (self._mean_v + min(max(_TRIGGER_SIGMAS * self.noise_v, 3 * step_v), self.span_v / 4)) / step_v
        )

    def observe(self, window: Window, span_v: float) -> None:
        pieces = window.volts[: len(window.volts) // _PIECE * _PIECE].reshape(-1, _PIECE)
        if not len(pieces) or span_v != self.span_v:
            return
        self._noises_v.append(float(pieces[::3].std(axis=1).min()))
        self._mean_v += (float(pieces.mean()) - self._mean_v) / len(self._noises_v)
        if not self._auto_span:
            return
        place, allowed = SCOPE_SPANS_V.index(span_v), _CLIPPING_SHARE * len(window.volts)
        if window.clipped > allowed and place + 1 < len(SCOPE_SPANS_V):
            self.span_v, self._needed_s = SCOPE_SPANS_V[place + 1], window.start_s
        elif (
            self._needed_s is None
            or not place
            or np.count_nonzero(np.abs(pieces) > 0.3 * SCOPE_SPANS_V[place - 1]) > allowed
        ):
            self._needed_s = window.start_s
        elif window.start_s - self._needed_s > _CALM_S:
            self.span_v, self._needed_s = SCOPE_SPANS_V[place - 1], window.start_s
