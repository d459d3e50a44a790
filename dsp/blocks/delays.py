"""A delay of its own for each column: the core of every convolutional interleaver."""

import numpy as np
from numpy.typing import DTypeLike

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_PIECE = 1 << 17


@kernel
def _delay(values: Array, ring: Array, lags: Array, position: int) -> Array:
    """`lags` are in values, by column. The ring holds the longest and all of `values`."""
    result, mask, width = np.empty_like(values), np.uint64(len(ring) - 1), len(lags)
    before_end = ring[position : position + len(values)]
    for target, source in ((before_end, values[: len(before_end)]), (ring, values[len(before_end) :])):
        for n in range(len(source)):
            target[n] = source[n]
    for column in range(width):
        place = position + lags[column]
        for n in range(column, len(values), width):
            result[np.uint64(n)] = ring[np.uint64(place) & mask]
            place += width
    return result


class Delays:
    def __init__(self, delays: Array, dtype: DTypeLike) -> None:
        """`delays` are in rows. Zeros come out until the first row does."""
        width = len(delays)
        delays = np.asarray(delays, np.int64) * width
        self._piece = width * (1 + _PIECE // width)
        self._ring = np.zeros(1 << (int(np.max(delays)) + self._piece).bit_length(), dtype)
        self._lags = (np.arange(width) - delays) % len(self._ring)
        self._position = 0

    def process(self, values: Array) -> Array:
        """`values` fill whole rows, and come back flat."""
        flat, results = np.ascontiguousarray(values, self._ring.dtype).ravel(), []
        for start in range(0, max(1, len(flat)), self._piece):
            results.append(_delay(flat[start : start + self._piece], self._ring, self._lags, self._position))
            self._position = (self._position + len(results[-1])) % len(self._ring)
        return results[0] if len(results) == 1 else np.concatenate(results)
