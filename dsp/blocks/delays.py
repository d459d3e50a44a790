"""A delay of its own for each column: the core of every convolutional interleaver."""

import numpy as np
from numpy.typing import DTypeLike

from gridsniff.dsp.stream import Array


class Delays:
    def __init__(self, delays: Array, dtype: DTypeLike) -> None:
        """`delays` are in rows. Zeros come out until the first row does."""
        self._held: Array = np.zeros((int(delays.max()), len(delays)), dtype)
        self._starts = (len(self._held) - delays).tolist()

    def process(self, values: Array) -> Array:
        """`values` fill whole rows, and come back flat."""
        rows = values.astype(self._held.dtype).reshape(-1, len(self._starts))
        joined = np.concatenate((self._held, rows))
        self._held = joined[len(rows) :]
        for column, start in enumerate(self._starts):
            rows[:, column] = joined[start : start + len(rows), column]
        return rows.ravel()
