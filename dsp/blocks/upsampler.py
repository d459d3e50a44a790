"""Raises a real signal's rate by (n + 1) / n, with a Kaiser-windowed sinc that is flat to 0.91 of Nyquist."""

from functools import lru_cache

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, store
from gridsniff.dsp.stream import Array

_TAPS = 48
_SPAN = _TAPS + LANES  # the inputs that one vector of outputs needs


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
    """Polyphase FIR, with a lane for each output."""
    outputs = len(weights)
    for vector in range(len(result) // LANES):
        sums, first = filled(0.0), vector * LANES * (outputs - 1) // outputs
        for tap in range(_SPAN):
            sums += load(weights, (vector % outputs * _SPAN + tap) * LANES) * padded[np.uint64(first + tap)]
        store(result, vector * LANES, sums)


def upsampled(samples: Array, inputs: int) -> Array:
    """One sample more for each `inputs` of them, up to the last. Beyond its ends the signal is zero."""
    count = (len(samples) - 1) * (inputs + 1) // inputs + 1
    result = np.empty(count + -count % LANES, np.float32)
    _spread(np.pad(samples, (_TAPS // 2, _SPAN)), _weights(inputs), result)
    return result[:count]
