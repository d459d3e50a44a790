"""Impulse blanking."""

import numpy as np

from gridsniff.dsp.blocks.power import trimmed_mean
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, load, power, store, where_above
from gridsniff.dsp.stream import Array


@kernel
def blanked(windows: Array, threshold: float) -> Array:
    """Scales down each sample at which three neighbours average `threshold` times the usual power.

    `windows` have the shape (window, whole lanes).
    """
    result, powers = np.empty(windows.shape, np.complex64), np.empty(windows.size + 2, np.float32)
    powers[0] = powers[windows.size + 1] = 0
    for n in range(0, windows.size, LANES):
        store(powers, n + 1, power(load(windows, n)))
    usual = trimmed_mean(powers, 1, windows.size, 5.0)
    for n in range(0, windows.size, LANES):
        local = (load(powers, n) + load(powers, n + 1) + load(powers, n + 2)) * (1 / 3)
        store(result, n, load(windows, n) * where_above(local, threshold * usual, usual / local, 1.0))
    return result
