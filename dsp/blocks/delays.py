"""A delay of its own for each column: the core of every convolutional interleaver."""

import numpy as np
from numpy.typing import DTypeLike

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array


@kernel
def _delay(rows: Array, ring: Array, delays: Array, position: int) -> Array:
    result, mask = np.empty_like(rows), len(ring) - 1
    for row in range(len(rows)):
        for column in range(len(delays)):
            ring[(position + row) & mask, column] = rows[row, column]
            result[row, column] = ring[(position + row - delays[column]) & mask, column]
    return result


class Delays:
    def __init__(self, delays: Array, dtype: DTypeLike) -> None:
        """`delays` are in rows. Zeros come out until the first row does."""
        self._delays = np.asarray(delays, np.int64)
        self._ring = np.zeros((1 << int(self._delays.max()).bit_length(), len(self._delays)), dtype)
        self._position = 0

    def process(self, values: Array) -> Array:
        """`values` fill whole rows, and come back flat."""
        rows = np.ascontiguousarray(values, self._ring.dtype).reshape(-1, len(self._delays))
        result = _delay(rows, self._ring, self._delays, self._position)
        self._position = (self._position + len(rows)) % len(self._ring)
        return result.ravel()
