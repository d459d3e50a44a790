"""A streaming polyphase resampler for any ratio. Output n stands at time n / out_hz: there is no delay to undo."""

import math
from functools import lru_cache

import numpy as np

from gridsniff.dsp.blocks.fir import TAP_MULTIPLE, tap_table
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, folded, load, store
from gridsniff.dsp.stream import Array

_FRACTION_BITS = 32
ONE = 1 << _FRACTION_BITS
_RUN = 64  # outputs whose places are worked out together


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
def _interpolate(values: Array, table: Array, position: int, step: int, count: int) -> Array:
    """Polyphase FIR. `values` and the table's rows hold I and Q side by side. Four outputs share the adding up of lanes."""
    result, phases, width = np.empty(2 * count + LANES, np.float32), len(table) - 1, table.shape[1]
    starts, rows = np.empty(_RUN, np.int64), np.empty(_RUN, np.int64)
    for first in range(0, count, _RUN):
        for n in range(_RUN):
            here = position + min(first + n, count - 1) * step
            starts[n], rows[n] = (
                2 * (here >> _FRACTION_BITS),
                ((here & ONE - 1) * phases + ONE // 2 >> _FRACTION_BITS) * width,
            )
        for n in range(0, min(_RUN, count - first), 4):
            a = b = c = d = filled(0.0)
            for tap in range(0, width, LANES):
                a += load(values, starts[n] + tap) * load(table, rows[n] + tap)
                b += load(values, starts[n + 1] + tap) * load(table, rows[n + 1] + tap)
                c += load(values, starts[n + 2] + tap) * load(table, rows[n + 2] + tap)
                d += load(values, starts[n + 3] + tap) * load(table, rows[n + 3] + tap)
            sums = folded(folded(a, b), folded(c, d))
            store(result, 2 * (first + n), folded(sums, sums))  # the next four write over the second half
    return result


def interpolate(samples: Array, table: Array, position: int, step: int, count: int) -> Array:
    """Filter at `count` fixed-point positions. Position 0 uses the taps' whole length from samples[0]."""
    return _interpolate(samples.view(np.float32), table, position, step, count)[: 2 * count].view(np.complex64)


class Resampler:
    def __init__(self, in_hz: float, out_hz: float, pass_hz: float, stop_hz: float | None = None) -> None:
        """Keeps +-pass_hz. By default it rejects just what would alias or image into that band."""
        stop_hz = stop_hz or min(in_hz, out_hz) - pass_hz
        self._table = lowpass_table(pass_hz / in_hz, max(stop_hz, 1.03 * pass_hz) / in_hz)
        self._length = self._table.shape[1] // 2
        self._tape = Tape(lead_in=self._length // 2 - 1)
        self._position = 0
        self._step = round(in_hz / out_hz * ONE)

    def process(self, samples: Array) -> Array:
        self._tape.append(samples)
        room = (len(self._tape.data) - self._length + 1) * ONE - self._position
        count = max(0, -(-room // self._step))
        result = interpolate(self._tape.data, self._table, self._position, self._step, count)
        self._position += count * self._step
        self._position -= len(self._tape.take(self._position // ONE)) * ONE
        return result

    def flush(self) -> Array:
        """The outputs up to the time of the last input."""
        return self.process(np.zeros(self._length // 2, np.complex64))
