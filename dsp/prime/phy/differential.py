"""The cheap detector: each carrier's phase against its neighbour's. Arrays have the shape (symbol, carrier or step); soft bits are flat."""

import math
from typing import Any

import numpy as np

from gridsniff.dsp.jit import kernel, shared_kernel
from gridsniff.dsp.jit.functions import phasor
from gridsniff.dsp.jit.lanes import LANES, conjugate, filled, load, power, root, store, total
from gridsniff.dsp.line.phase_steps import demap
from gridsniff.dsp.prime.phy.layout import CARRIERS, STEPS
from gridsniff.dsp.stream import Array

_TRACKING_GAIN = 0.08


def products(carriers: Array) -> Array:
    result: Array = carriers[..., 1:] * carriers[..., :-1].conj()
    return result


@kernel
def _steps_at(carriers: Array, place: int) -> Any:
    return load(carriers, place + 1) * conjugate(load(carriers, place))


@kernel
def _size(carriers: Array) -> float:
    """The first row's mean power. Dividing by it keeps the squares of steps within float32."""
    sums = filled(1e-36)
    for k in range(0, STEPS, LANES):
        sums += power(load(carriers, k))
    return float(total(sums) / STEPS)


@shared_kernel
def header_steps(carriers: Array, shape: Array) -> tuple[complex, Array]:
    """The factor that takes the slope and the level out of a header's steps, and their soft bits. Squaring removes DBPSK's data."""
    count, scale = len(carriers), 1 / _size(carriers)
    llrs = np.empty(count * STEPS, np.float32)
    squares, sizes = filled(0j), filled(1e-30)
    for symbol in range(count):
        for k in range(0, STEPS, LANES):
            step = _steps_at(carriers, symbol * CARRIERS + k) * scale
            weighted = step / (load(shape, k) + load(shape, k + 1))
            squares, sizes = squares + weighted * weighted, sizes + power(step)
    square = total(squares)
    slope, scale = math.atan2(square.imag, square.real) / 2, scale / math.sqrt(total(sizes) / (count * STEPS))
    turn = phasor(-slope)
    for symbol in range(count):
        for k in range(0, STEPS, LANES):
            step = _steps_at(carriers, symbol * CARRIERS + k) * scale * turn
            store(llrs, symbol * STEPS + k, step.real / (load(shape, k) + load(shape, k + 1)))
    return scale * turn, llrs


@shared_kernel
def payload_steps(carriers: Array, gain: Array, phases_of: Array, shape: Array, bits: int) -> tuple[Array, Array]:
    """The steps over the size that `gain` leads each to have, and their soft bits weighted by the noise's `shape`.

    The phases of `phases_of` are taken out, and then the slope that remains, which is followed from symbol to symbol.
    """
    count, scale, other_scale = len(carriers), 1 / _size(gain), 1 / _size(phases_of)
    turns, weights = np.empty(STEPS, np.complex64), np.empty(STEPS, np.float32)
    for k in range(0, STEPS, LANES):
        turn, sizes = _steps_at(phases_of, k) * other_scale, root(power(_steps_at(gain, k) * scale)) + 1e-15
        store(turns, k, conjugate(turn) / ((root(power(turn)) + 1e-15) * sizes))
        store(weights, k, sizes / (load(shape, k) + load(shape, k + 1)))
    steps, llrs, slope = np.empty((count, STEPS), np.complex64), np.empty(count * STEPS * bits, np.float32), 0.0
    for symbol in range(count):
        back, agreement = phasor(-slope), filled(1e-30 + 0j)
        for k in range(0, STEPS, LANES):
            step = _steps_at(carriers, symbol * CARRIERS + k) * scale * load(turns, k) * back
            store(steps, symbol * STEPS + k, step)
            step *= load(weights, k)
            agreement += step * conjugate(demap(step, bits, llrs, symbol * STEPS + k))
        slope += _TRACKING_GAIN * total(agreement.imag) / total(agreement.real)
    return steps, llrs
