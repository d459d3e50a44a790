"""Brings a band of real samples to baseband at a quarter of their rate. It equals a Mixer and a Resampler.

The low-pass is moved up to the band, so it runs on the real samples and only for the outputs. They are dealt out into
one row for each place in an output's period, so that neighbouring outputs take neighbouring values. The taps
either side of the middle are conjugates, and every fourth is zero, which together save five products in eight.
"""

import numpy as np

from gridsniff.dsp.blocks.resampler import lowpass_table
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import ramp
from gridsniff.dsp.jit.lanes import LANES, filled, load, paired, store, unzipped
from gridsniff.dsp.stream import Array

FACTOR = 4
_RUN = 32 * LANES  # outputs
_ROW = _RUN + 8 * LANES  # room for the filter's delays
_SPARE = FACTOR * LANES  # the kernel reads on to the end of its lanes


@kernel
def _filter(samples: Array, weights: Array, places: Array, phase: float, turn: float, result: Array) -> None:
    """Polyphase FIR. `places` (pair, 2) says where in the rows the two samples for each weight lie, from the middle outwards.

    `result` is filled, and holds whole lanes. The outputs are mixed down too: by `phase`, and `turn` more for each.
    """
    rows, delays = np.empty(FACTOR * _ROW, np.float32), places[len(places) - 1, 1] % _ROW
    for start in range(0, len(result), _RUN):
        size, (spin, onward) = min(_RUN, len(result) - start), ramp(phase + start * turn, turn)
        for n in range(0, size + delays, LANES):
            place = FACTOR * (start + n)
            even, odd = unzipped(load(samples, place), load(samples, place + LANES))
            later_even, later_odd = unzipped(load(samples, place + 2 * LANES), load(samples, place + 3 * LANES))
            (first, third), (second, fourth) = unzipped(even, later_even), unzipped(odd, later_odd)
            store(rows, n, first)
            store(rows, _ROW + n, second)
            store(rows, 2 * _ROW + n, third)
            store(rows, 3 * _ROW + n, fourth)
        for n in range(0, size, LANES):  # more at once would not fit AVX2's or NEON's registers
            sums = filled(0j)
            for pair in range(len(weights)):
                early, late, weight = load(rows, places[pair, 0] + n), load(rows, places[pair, 1] + n), weights[pair]
                sums += paired((late + early) * weight.real, (late - early) * weight.imag)
            store(result, start + n, sums * spin)
            spin *= onward


class RealDecimator:
    def __init__(self, rate_hz: float, center_hz: float, pass_hz: float, gain: float) -> None:
        low = lowpass_table(pass_hz / rate_hz, 1 / FACTOR - pass_hz / rate_hz)[0, ::2]
        self._wing = middle = len(low) // 2 - 1  # taps on either side
        if 2 * middle // FACTOR + LANES > _ROW - _RUN:
            raise ValueError("the band is too wide for a quarter of the rate")
        away = np.array([n for n in range(middle + 1) if n % FACTOR or not n])
        turns = np.exp(-2j * np.pi * center_hz / rate_hz * away)
        self._weights = (gain * low[middle + away] * turns).astype(np.complex64)
        self._weights[0] /= 2  # the middle tap is paired with itself
        delay, row = np.divmod(middle + away[:, None] * (-1, 1), FACTOR)
        self._places = row * _ROW + delay
        self._held: Array = np.zeros(middle, np.float32)
        self._phase, self._turn = 0.0, -2 * np.pi * (center_hz * FACTOR / rate_hz % 1)

    def _fill(self, samples: Array, result: Array) -> None:
        _filter(samples, self._weights, self._places, self._phase, self._turn, result)
        self._phase = (self._phase + len(result) * self._turn) % (2 * np.pi)

    def process(self, samples: Array) -> Array:
        """Only the outputs that reach back into the last call's samples need a joined copy."""
        held, step, reach = len(self._held), FACTOR * LANES, 2 * self._wing + _SPARE
        count = max(0, (held + len(samples) - reach) // step) * LANES
        joined, result = min(count, -(-held // step) * LANES), np.empty(count, np.complex64)
        self._fill(np.concatenate((self._held, samples[: step + reach])), result[:joined])
        self._fill(samples[max(0, FACTOR * joined - held) :], result[joined:])
        used = FACTOR * count
        self._held = np.concatenate((self._held[used:], samples[max(0, used - held) :]))
        return result

    def flush(self) -> Array:
        """The outputs up to the time of the last input."""
        count = max(0, (len(self._held) - self._wing - 1) // FACTOR + 1)
        return self.process(np.zeros(FACTOR * LANES + self._wing + _SPARE + FACTOR, np.float32))[:count]
