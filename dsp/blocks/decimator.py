"""Brings a band of real samples to baseband at a quarter of their rate. It equals a Mixer and a Resampler.

The low-pass is moved up to the band, so it runs on the real samples and only for the outputs. They are dealt out into
one row for each place in an output's period, so that neighbouring outputs take neighbouring values. The taps
either side of the middle are conjugates, and every fourth is zero, which together save five products in eight.
"""

from typing import Any

import numpy as np

from gridsniff.dsp.blocks.resampler import lowpass_table
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import ramp
from gridsniff.dsp.jit.lanes import LANES, load, paired, store, unzipped
from gridsniff.dsp.stream import Array

FACTOR = 4
_AT_ONCE = 4 * LANES  # outputs, so that no sum waits for the one before
_RUN = 8 * _AT_ONCE
_SPARE = FACTOR * LANES  # the kernel reads on to the end of its lanes


@kernel
def _pair(rows: Array, before: int, after: int, weight: complex) -> Any:
    early, late = load(rows, before), load(rows, after)
    return paired((late + early) * weight.real, (late - early) * weight.imag)


@kernel
def _filter(samples: Array, taps: Array, phase: float, turn: float, result: Array) -> None:
    """Polyphase FIR. `taps` run from the middle one on. `result` is filled, and holds a multiple of _AT_ONCE.

    The outputs are mixed down too: by `phase`, and `turn` more for each.
    """
    delays, reach = 2 * len(taps) // FACTOR, _RUN + (2 * len(taps) | LANES - 1) + 1
    count, rows = len(result), np.empty(FACTOR * reach, np.float32)
    for start in range(0, count, _RUN):
        size, (spin, onward) = min(_RUN, count - start), ramp(phase + start * turn, turn)
        for n in range(0, size + delays, LANES):
            place = FACTOR * (start + n)
            even, odd = unzipped(load(samples, place), load(samples, place + LANES))
            later_even, later_odd = unzipped(load(samples, place + 2 * LANES), load(samples, place + 3 * LANES))
            (first, third), (second, fourth) = unzipped(even, later_even), unzipped(odd, later_odd)
            store(rows, n, first)
            store(rows, reach + n, second)
            store(rows, 2 * reach + n, third)
            store(rows, 3 * reach + n, fourth)
        for n in range(0, size, _AT_ONCE):
            middle = (len(taps) - 1 & 3) * reach + (len(taps) - 1 >> 2) + n
            a, b = load(rows, middle) * taps[0], load(rows, middle + LANES) * taps[0]
            c, d = load(rows, middle + 2 * LANES) * taps[0], load(rows, middle + 3 * LANES) * taps[0]
            for away in range(1, len(taps)):
                if away & 3:
                    before, after, weight = len(taps) - 1 - away, len(taps) - 1 + away, taps[away]
                    before, after = (before & 3) * reach + (before >> 2) + n, (after & 3) * reach + (after >> 2) + n
                    a, b = (
                        a + _pair(rows, before, after, weight),
                        b + _pair(rows, before + LANES, after + LANES, weight),
                    )
                    c += _pair(rows, before + 2 * LANES, after + 2 * LANES, weight)
                    d += _pair(rows, before + 3 * LANES, after + 3 * LANES, weight)
            place = start + n
            for sums in (a, b, c, d):
                store(result, place, sums * spin)
                place, spin = place + LANES, spin * onward


class RealDecimator:
    def __init__(self, rate_hz: float, center_hz: float, pass_hz: float, gain: float) -> None:
        low = lowpass_table(pass_hz / rate_hz, 1 / FACTOR - pass_hz / rate_hz)[0, ::2]
        turns = np.exp(-2j * np.pi * center_hz / rate_hz * np.arange(len(low) // 2))
        self._taps = (gain * low[len(low) // 2 - 1 : -1] * turns).astype(np.complex64)
        self._held: Array = np.zeros(len(low) // 2 - 1, np.float32)
        self._phase, self._turn = 0.0, -2 * np.pi * (center_hz * FACTOR / rate_hz % 1)

    def _fill(self, samples: Array, result: Array) -> None:
        _filter(samples, self._taps, self._phase, self._turn, result)
        self._phase = (self._phase + len(result) * self._turn) % (2 * np.pi)

    def process(self, samples: Array) -> Array:
        """Only the outputs that reach back into the last call's samples need a joined copy."""
        held, step, reach = len(self._held), FACTOR * _AT_ONCE, 2 * len(self._taps) + _SPARE
        count = max(0, (held + len(samples) - reach) // step) * _AT_ONCE
        joined, result = min(count, -(-held // step) * _AT_ONCE), np.empty(count, np.complex64)
        self._fill(np.concatenate((self._held, samples[: step + reach])), result[:joined])
        self._fill(samples[max(0, FACTOR * joined - held) :], result[joined:])
        used = FACTOR * count
        self._held = np.concatenate((self._held[used:], samples[max(0, used - held) :]))
        return result

    def flush(self) -> Array:
        """The outputs up to the time of the last input."""
        count = max(0, (len(self._held) - len(self._taps)) // FACTOR + 1)
        return self.process(np.zeros(FACTOR * _AT_ONCE + len(self._taps) + _SPARE + FACTOR, np.float32))[:count]
