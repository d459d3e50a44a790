"""Functions of lanes, for kernels."""

import math
from typing import Any

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load
from gridsniff.dsp.stream import Array

_LANE_BITS = (np.arange(LANES) >> np.arange(4)[:, None] & 1).astype(np.float32)


def aligned(table: Array) -> Array:
    """A copy that starts on a cache line, so that no load of its lanes spans two."""
    room = np.empty(table.nbytes + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: table.nbytes].view(table.dtype).reshape(table.shape)
    copy[:] = table
    return copy


@kernel
def exp(x: Any) -> Any:
    """A Taylor series of a 64th, squared six times. From -30 to 30 it is within 0.2 %, and far closer near 0."""
    x = x * (1 / 64)
    result = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    for _ in range(6):
        result *= result
    return result


@kernel
def phasor(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@kernel
def ramp(first: float, slope: float) -> tuple[Any, complex]:
    """Phasors whose angle rises by `slope` a lane, and the factor that gives the next lanes."""
    run, step = filled(phasor(first)), phasor(slope)
    for bit in range(4):
        run *= load(_LANE_BITS, bit * LANES) * (step - 1) + (1 + 0j)
        step *= step
    return run, step
