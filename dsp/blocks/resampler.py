"""A streaming polyphase resampler for any ratio. Output n stands at time n / out_hz: there is no delay to undo."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gridsniff.dsp.blocks.fir import TAP_MULTIPLE, tap_table
from gridsniff.dsp.blocks.streams import as_samples
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, folded, load, store
from gridsniff.dsp.stream import Array

_FRACTION_BITS = 32
ONE = 1 << _FRACTION_BITS
# While a step is this close to one sample, a straight line errs about as little as the nearest row.
_MOST_DRIFT = ONE // 60
_FROM_MIDDLE = (np.arange(LANES) // 2 - 3.5).astype(np.float32)  # each lane's output, of eight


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


@kernel
def _interpolate_in_step(values: Array, table: Array, shift: int, position: int, step: int, result: Array) -> None:
    """The same for a step of nearly one sample, a table of one vector's width and a result of whole vectors.

    Eight outputs take eight neighbouring inputs for each tap, so no lanes need adding up. Their fractional delays differ
    so little that a straight line through two of the table's rows gives them all. It may read a sample too far either way.
    """
    rows_apart, drift = 1 / (1 << shift), step - ONE
    spread = load(_FROM_MIDDLE, 0) * (drift * rows_apart)
    for done in range(0, len(result), LANES):
        middle, early, late = position + (7 * drift >> 1), filled(0.0), filled(0.0)
        first, row = 2 * (middle >> _FRACTION_BITS), np.uint64((middle & ONE - 1) >> shift)
        for tap in range(0, LANES, 2):
            inputs = load(values, first + tap)
            early, late = early + inputs * table[row, tap], late + inputs * table[row + np.uint64(1), tap]
        store(result, done, early + (late - early) * (spread + (middle & (1 << shift) - 1) * rows_apart))
        position += 8 * step


def _interpolate_into(
    samples: Array, table: Array, position: int, step: int, result: Array, in_step: bool = False
) -> None:
    values, parts = samples.view(np.float32), result.view(np.float32)
    shift = _FRACTION_BITS + 1 - (len(table) - 1).bit_length()
    if in_step and (end := (len(parts) & -LANES) - LANES) > LANES:
        _interpolate(values, table, shift, position, step, parts[:LANES])
        _interpolate_in_step(values, table, shift, position + 8 * step, step, parts[LANES:end])
        position, parts = position + end // 2 * step, parts[end:]
    _interpolate(values, table, shift, position, step, parts)


def interpolate(samples: Array, table: Array, position: int, step: int, count: int) -> Array:
    """Filter at `count` fixed-point positions. Position 0 uses the taps' whole length from samples[0].

    The table has a power of two of rows, and one more.
    """
    _interpolate_into(samples, table, position, step, result := np.empty(count, np.complex64))
    return result


class Resampler:
    def __init__(
        self, in_hz: float, out_hz: float, pass_hz: float, stop_hz: float | None = None, *, is_sliced: bool = False
    ) -> None:
        """Keeps +-pass_hz. By default it rejects just what would alias or image into that band.

        Input that `is_sliced` is always cut at the same places, so it may go a quicker way whose small errors depend on them.
        """
        stop_hz = stop_hz or min(in_hz, out_hz) - pass_hz
        self._table = lowpass_table(pass_hz / in_hz, max(stop_hz, 1.03 * pass_hz) / in_hz)
        self._length = self._table.shape[1] // 2
        self._held: Array = np.zeros(self._length // 2 - 1, np.complex64)
        self._position = 0  # of the next output, from the first sample held
        self._step = round(in_hz / out_hz * ONE)
        self._in_step = is_sliced and 2 * self._length == LANES and abs(self._step - ONE) <= _MOST_DRIFT

    def _outputs_before(self, sample: int) -> int:
        return max(0, -((self._position - sample * ONE) // self._step))

    def count_for(self, inputs: int) -> int:
        """How many outputs so many more inputs will give."""
        return self._outputs_before(len(self._held) + inputs - self._length + 1)

    def process(self, samples: Array, into: Array | None = None) -> Array:
        """`into` has the length that `count_for` gives."""
        samples, held, step = as_samples(samples).astype(np.complex64, copy=False), len(self._held), self._step
        result = np.empty(self.count_for(len(samples)), np.complex64) if into is None else into
        # Only the first outputs need what was held, so the rest of the samples are not copied.
        head, early = np.concatenate((self._held, samples[: self._length])), self._outputs_before(held)
        _interpolate_into(head, self._table, self._position, step, result[:early])
        onward = self._position + early * step - held * ONE
        _interpolate_into(samples, self._table, onward, step, result[early:], self._in_step)
        self._position += len(result) * step
        used = min(self._position // ONE, held + len(samples))
        self._held = head[used:] if used < held else samples[used - held :].copy()
        self._position -= used * ONE
        return result

    def flush(self) -> Array:
        """The outputs up to the time of the last input."""
        return self.process(np.zeros(self._length // 2, np.complex64))
