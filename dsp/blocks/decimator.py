"""Brings a band of real samples to baseband at a quarter of their rate. It equals a Mixer and a Resampler.

The low-pass is moved up to the band, so it runs on the real samples and only for the outputs. They are dealt out into
one row for each place in an output's period, and then the loops run along the outputs, which vectorises.
"""

import numpy as np

from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.resampler import lowpass_table
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

FACTOR = 4
_RUN = 512


@kernel
def _filter(samples: Array, taps: Array, count: int) -> Array:
    """`taps` has the shape (delay in outputs, 8): each place's real and imaginary part."""
    result, reach = np.empty(2 * count, np.float32), _RUN + len(taps)
    rows, real, imag = np.empty(FACTOR * reach, np.float32), np.empty(_RUN, np.float32), np.empty(_RUN, np.float32)
    for start in range(0, count, _RUN):
        size, source, target = min(_RUN, count - start), samples[FACTOR * start :], result[2 * start :]
        first, second, third, fourth = rows, rows[reach:], rows[2 * reach :], rows[3 * reach :]
        for n in range(size + len(taps) - 1):
            first[n], second[n], third[n], fourth[n] = (
                source[4 * n],
                source[4 * n + 1],
                source[4 * n + 2],
                source[4 * n + 3],
            )
        for n in range(_RUN):
            real[n] = imag[n] = 0
        for delay in range(len(taps)):
            a, b, c, d, own = first[delay:], second[delay:], third[delay:], fourth[delay:], taps[delay]
            ar, ai, br, bi, cr, ci, dr, di = own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7]
            for n in range(size):
                w, x, y, z = a[n], b[n], c[n], d[n]
                real[n] += w * ar + x * br + y * cr + z * dr
                imag[n] += w * ai + x * bi + y * ci + z * di
        for n in range(size):
            target[2 * n], target[2 * n + 1] = real[n], imag[n]
    return result


class RealDecimator:
    def __init__(self, rate_hz: float, center_hz: float, pass_hz: float, gain: float) -> None:
        low = lowpass_table(pass_hz / rate_hz, 1 / FACTOR - pass_hz / rate_hz)[0, ::2]
        times = np.arange(len(low)) - (len(low) // 2 - 1)
        taps = (gain * low * np.exp(-2j * np.pi * center_hz / rate_hz * times)).astype(np.complex64)
        self._taps, self._length = taps.view(np.float32).reshape(-1, 2 * FACTOR), len(low)
        self._tape, self._mixer = Tape(np.float32, len(low) // 2 - 1), Mixer(-center_hz, rate_hz / FACTOR)

    def process(self, samples: Array) -> Array:
        self._tape.append(samples)
        count = max(0, (len(self._tape.data) - self._length) // FACTOR + 1)
        filtered = _filter(self._tape.data, self._taps, count)
        self._tape.take(count * FACTOR)
        return self._mixer.process(filtered.view(np.complex64))

    def flush(self) -> Array:
        return self.process(np.zeros(self._length // 2, np.float32))
