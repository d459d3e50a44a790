"""Raises a real signal's rate by (n + 1) / n, with a Kaiser-windowed sinc that is flat to 0.91 of Nyquist."""

from functools import lru_cache

import numpy as np

from gridsniff.dsp.blocks.copies import zero_padded
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, store
from gridsniff.dsp.stream import Array

_TAPS = 48
_SPAN = _TAPS + LANES  # the inputs that one vector of outputs needs
_TOGETHER = 4


@lru_cache(maxsize=4)
def _weights(inputs: int) -> Array:
    """(vector, input, lane), for the vectors after which the phases repeat."""
    outputs = inputs + 1
    vector, tap, lane = np.ogrid[:outputs, :_SPAN, :LANES]
    times = tap - _TAPS // 2 + vector * LANES * inputs // outputs - (vector * LANES + lane) * inputs / outputs
    window = np.i0(6.2 * np.sqrt(np.maximum(0, 1 - (2 * times / _TAPS) ** 2))) * (2 * abs(times) < _TAPS)
    taps = np.sinc(times) * window
    weights: Array = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
    return weights


@kernel
def _spread(padded: Array, weights: Array, result: Array) -> None:
    """Polyphase FIR, with a lane for each output. Four vectors that lie a period apart share their weights."""
    outputs = len(weights)
    period_in, period_out = LANES * (outputs - 1), LANES * outputs
    second, third, fourth = padded[period_in:], padded[2 * period_in :], padded[3 * period_in :]
    for period in range(0, len(result) // period_out, _TOGETHER):
        for vector in range(outputs):
            a = b = c = d = filled(0.0)
            first = period * period_in + vector * period_in // outputs
            for tap in range(_SPAN):
                place, weight = np.uint64(first + tap), load(weights, (vector * _SPAN + tap) * LANES)
                a, b = a + weight * padded[place], b + weight * second[place]
                c, d = c + weight * third[place], d + weight * fourth[place]
            for n, sums in enumerate((a, b, c, d)):
                store(result, (period + n) * period_out + vector * LANES, sums)


def upsampled(samples: Array, inputs: int) -> Array:
    """One sample more for each `inputs` of them, up to the last. Beyond its ends the signal is zero."""
    outputs = inputs + 1
    rounded = -(-len(samples) // (_TOGETHER * LANES * inputs)) * _TOGETHER * LANES
    result = np.empty(rounded * outputs, np.float32)
    _spread(zero_padded(samples, _TAPS // 2, rounded * inputs + _SPAN, 1.0), _weights(inputs), result)
    return result[: (len(samples) - 1) * outputs // inputs + 1]
