"""Points on the unit circle, for kernels."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import phasor, ramp
from gridsniff.dsp.jit.lanes import LANES, store
from gridsniff.dsp.stream import Array

__all__ = ["phasor", "phasors"]


@kernel
def phasors(first: float, slope: float, count: int) -> Array:
    """exp(j (first + slope n)) for n below `count`, by recurrence."""
    values = np.empty(count + LANES, np.complex64)
    run, onward = ramp(first, slope)
    for n in range(0, count, LANES):
        store(values, n, run)
        run *= onward
    return values[:count]
