"""The inner product at the heart of every FIR filter of complex samples: y = sum over m of x[start + m] h[m]."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import aligned
from gridsniff.dsp.jit.lanes import LANES, filled, load, paired, total, unzipped
from gridsniff.dsp.stream import Array

TAP_MULTIPLE = LANES // 2


def tap_table(rows: Array) -> Array:
    """Lay real taps out for `dot`: each twice, for I and Q, and each row padded to whole vectors."""
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % TAP_MULTIPLE)))
    return aligned(np.repeat(padded, 2, axis=1).astype(np.float32))


@kernel
def dot(values: Array, start: int, table: Array, row: int) -> np.complex64:
    """Weighs the samples from `start` by one row. `values` holds their I and Q side by side."""
    sums = filled(0.0)
    for tap in range(0, table.shape[1], LANES):
        sums += load(values, 2 * start + tap) * load(table, row * table.shape[1] + tap)
    return np.complex64(total(paired(*unzipped(sums, filled(0.0)))))
