"""A streaming polyphase resampler for any ratio. Output n stands at time n / out_hz: there is no delay to undo."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gridsniff.dsp.blocks.fir import TAP_MULTIPLE, tap_table
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, folded, load, store
from gridsniff.dsp.stream import Array

_FRACTION_BITS = 32
ONE = 1 << _FRACTION_BITS


@lru_cache(maxsize=8)
def lowpass_table(pass_edge: float, stop_edge: float, attenuation_db: float = 65.0) -> Array:
    """A Kaiser-windowed sinc at evenly spaced fractional delays. Edges are fractions of the input rate."""
    needed = (attenuation_db - 8) / (2.285 * 2 * math.pi * (stop_edge - pass_edge))
    length = TAP_MULTIPLE * math.ceil(needed / TAP_MULTIPLE)
    phases = 1 << max(0, math.ceil(math.log2(1024 * pass_edge)))
    times = np.arange(length) - (length // 2 - 1) - np.arange(phases + 1)[:, None] / phases
    window = np.i0(0.1102 * (attenuation_db - 8.7) * np.sqrt(np.maximum(0, 1 - (2 * times / length) ** 2)))
    taps = np.sinc((pass_edge + stop_edge) * times) * window
    return tap_table(taps / taps.sum(axis=1, keepdims=True))


@kernel
def _weighed(values: Array, table: Array, position: int, shift: int, tap: int) -> Any:
    """One vector of the products for the output at `position`. Its row is the nearest, and `shift` makes that a number."""
    row = (position & ONE - 1) + (1 << shift - 1) >> shift
    return load(values, 2 * (position >> _FRACTION_BITS) + tap) * load(table, row * table.shape[1] + tap)


@kernel
def _interpolate(values: Array, table: Array, shift: int, position: int, step: int, result: Array) -> None:
    """Polyphase FIR. All three arrays hold I and Q side by side. Eight outputs share the adding up of lanes."""
    done, spare = 0, np.empty(LANES, np.float32)
    while done < len(result):
        is_whole = done + LANES <= len(result)
        stride = step if is_whole else 0  # the last few go one at a time
        a = b = c = d = e = f = g = h = filled(0.0)
        for tap in range(0, table.shape[1], LANES):
            a += _weighed(values, table, position, shift, tap)
            b += _weighed(values, table, position + stride, shift, tap)
            c += _weighed(values, table, position + 2 * stride, shift, tap)
            d += _weighed(values, table, position + 3 * stride, shift, tap)
            e += _weighed(values, table, position + 4 * stride, shift, tap)
            f += _weighed(values, table, position + 5 * stride, shift, tap)
            g += _weighed(values, table, position + 6 * stride, shift, tap)
            h += _weighed(values, table, position + 7 * stride, shift, tap)
        sums = folded(folded(folded(a, b), folded(c, d)), folded(folded(e, f), folded(g, h)))
        if is_whole:
            store(result, done, sums)
            done, position = done + LANES, position + 8 * step
        else:
            store(spare, 0, sums)
            result[done], result[done + 1] = spare[0], spare[1]
            done, position = done + 2, position + step


def interpolate(samples: Array, table: Array, position: int, step: int, count: int) -> Array:
    """Filter at `count` fixed-point positions. Position 0 uses the taps' whole length from samples[0].

    The table has a power of two of rows, and one more.
    """
    result, shift = np.empty(count, np.complex64), _FRACTION_BITS + 1 - (len(table) - 1).bit_length()
    _interpolate(samples.view(np.float32), table, shift, position, step, result.view(np.float32))
    return result


class Resampler:
    def __init__(self, in_hz: float, out_hz: float, pass_hz: float, stop_hz: float | None = None) -> None:
        """Keeps +-pass_hz. By default it rejects just what would alias or image into that band."""
        stop_hz = stop_hz or min(in_hz, out_hz) - pass_hz
        self._table = lowpass_table(pass_hz / in_hz, max(stop_hz, 1.03 * pass_hz) / in_hz)
        self._length = self._table.shape[1] // 2
        self._held: Array = np.zeros(self._length // 2 - 1, np.complex64)
        self._position = 0  # of the next output, from the first sample held
        self._step = round(in_hz / out_hz * ONE)

    def process(self, samples: Array) -> Array:
        joined = np.concatenate((self._held, samples), dtype=np.complex64)
        count = max(0, -((self._position - (len(joined) - self._length + 1) * ONE) // self._step))
        result = interpolate(joined, self._table, self._position, self._step, count)
        self._position += count * self._step
        used = min(self._position // ONE, len(joined))
        self._held, self._position = joined[used:].copy(), self._position - used * ONE
        return result

    def flush(self) -> Array:
        """The outputs up to the time of the last input."""
        return self.process(np.zeros(self._length // 2, np.complex64))
