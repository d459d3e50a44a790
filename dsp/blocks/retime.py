"""Moves a real signal onto a nearly equal sample grid, with a Kaiser-windowed sinc that is flat to 0.88 of Nyquist."""

import math

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, store
from gridsniff.dsp.stream import Array

_TAPS, _PHASES = 32, 512
_RUN = 4 * LANES  # outputs that share one fractional delay


def _delay_table() -> Array:
    times = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    taps = np.sinc(times) * np.i0(5.8 * np.sqrt(np.maximum(0, 1 - (2 * times / _TAPS) ** 2)))
    table: Array = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
    return table


_TABLE = _delay_table()


@kernel
def _delay_runs(padded: Array, table: Array, start: float, step: float, runs: int) -> Array:
    """Polyphase FIR. `table` is (phase, tap), and position 0 puts the first tap on padded[0]."""
    result = np.empty(runs * _RUN, np.float32)
    for run in range(runs):
        position = start + (run + 0.5) * _RUN * step - _RUN / 2
        whole = math.floor(position)
        phase = math.floor((position - whole) * _PHASES + 0.5)
        a = b = c = d = filled(0.0)
        for tap in range(_TAPS):
            place, weight = whole + tap, table[phase, tap]
            a, b = a + load(padded, place) * weight, b + load(padded, place + LANES) * weight
            c, d = c + load(padded, place + 2 * LANES) * weight, d + load(padded, place + 3 * LANES) * weight
        for n, sums in enumerate((a, b, c, d)):
            store(result, run * _RUN + n * LANES, sums)
    return result


def retime(samples: Array, start: float, step: float, count: int, gain: float = 1.0) -> Array:
    """The signal at start + n step, for a start from 0 on and a step within 0.1 % of 1. Beyond its ends it is zero."""
    runs = -(-count // _RUN)
    padded = np.zeros(max(len(samples), round(start + runs * _RUN * step)) + 2 * _TAPS, np.float32)
    np.multiply(samples, np.float32(gain), out=padded[_TAPS // 2 :][: len(samples)])
    return _delay_runs(padded, _TABLE, start + 1, step, runs)[:count]
