"""Chooses the input range from what the scopes see. It works on bytes, so the capture process needs no numpy."""

from dataclasses import dataclass
from functools import cache

from gridsniff.hw.bitscope.scope import Samples
from gridsniff.hw.settings import SCOPE_SPANS_V

_PIECE = 256
CLIPPING_SHARE = 0.002  # less is left to impulses
_CALM_S = 30.0
_GLANCE_S = 0.5  # a range that was needed so lately is not looked at again
_SQUARES = [code * code for code in range(256)]


@dataclass(frozen=True)
class Spread:
    mean_v: float
    pieces_v: list[float]  # the deviation in each successive piece

    @property
    def noise_v(self) -> float:
        return min(self.pieces_v, default=0.0)


def spread(samples: Samples) -> Spread:
    codes, step_v, deviations = samples.codes, samples.span_v / 256, []
    for start in range(0, len(codes) - _PIECE + 1, _PIECE):
        piece = codes[start : start + _PIECE]
        variance = (_PIECE * sum(map(_SQUARES.__getitem__, piece)) - sum(piece) ** 2) / _PIECE**2
        deviations.append(variance**0.5 * step_v)
    return Spread((sum(codes) / len(codes) - 127.5) * step_v, deviations)


@cache
def _codes_within(limit_v: float, span_v: float) -> bytes:
    return bytes(code for code in range(256) if abs(code - 127.5) * span_v / 256 <= limit_v)


class Ranging:
    def __init__(self, span_v: float | None) -> None:
        """None follows the signal."""
        self._follows, self.span_v = span_v is None, span_v or 5.2
        self._needed_s: float | None = None  # when the signal last needed this range

    def observe(self, samples: Samples, span_v: float, time_s: float) -> None:
        """`span_v` is the range that was asked for."""
        if not self._follows or span_v != self.span_v or len(samples.codes) < _PIECE:
            return
        place, allowed = SCOPE_SPANS_V.index(span_v), CLIPPING_SHARE * len(samples.codes)
        if samples.clipped > allowed and place + 1 < len(SCOPE_SPANS_V):
            self.span_v, self._needed_s = SCOPE_SPANS_V[place + 1], time_s
        elif self._needed_s is not None and 0 <= time_s - self._needed_s < _GLANCE_S:
            return
        elif (
            self._needed_s is None
            or not place
            or len(samples.codes.translate(None, _codes_within(0.3 * SCOPE_SPANS_V[place - 1], samples.span_v)))
            > allowed
        ):
            self._needed_s = time_s
        elif time_s - self._needed_s > _CALM_S:
            self.span_v, self._needed_s = SCOPE_SPANS_V[place - 1], time_s
