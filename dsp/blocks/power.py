"""Powers of complex arrays, without the square root and the temporaries of `abs`."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array


@kernel
def mean_power(rows: Array) -> Array:
    """Of each column."""
    power, share = np.zeros(rows.shape[1], np.float32), np.float32(1 / len(rows))
    for row in range(len(rows)):
        for k in range(len(power)):
            power[k] += (rows[row, k].real ** 2 + rows[row, k].imag ** 2) * share
    return power
