"""The cheap detector: each carrier's phase against its neighbour's."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.phase_steps import EIGHTHS, demap
from gridsniff.dsp.prime.phy.layout import STEPS
from gridsniff.dsp.stream import Array

_TRACKING_GAIN = 0.08


def products(carriers: Array) -> Array:
    result: Array = carriers[..., 1:] * carriers[..., :-1].conj()
    return result


@kernel
def header_steps(carriers: Array, shape: Array) -> tuple[Array, Array]:
    """The header's steps with their slope taken out, and their soft bits. Squaring removes DBPSK's data."""
    steps, llrs = np.empty((len(carriers), STEPS), np.complex64), np.empty((len(carriers), STEPS), np.float32)
    squares, size = 0j, 1e-300
    for symbol in range(len(steps)):
        for k in range(STEPS):
            steps[symbol, k] = step = carriers[symbol, k + 1] * carriers[symbol, k].conjugate()
            weighted = complex(step) * float(1 / (shape[k] + shape[k + 1]))
            squares += weighted * weighted
            size += float(step.real) ** 2 + float(step.imag) ** 2
    turn = np.exp(-0.5j * np.angle(squares)) / np.sqrt(size / steps.size)
    for symbol in range(len(steps)):
        for k in range(STEPS):
            steps[symbol, k] *= turn
            llrs[symbol, k] = steps[symbol, k].real / (shape[k] + shape[k + 1])
    return steps, llrs


@kernel
def _equalised_steps(carriers: Array, gain: Array, phases_of: Array) -> tuple[Array, Array]:
    """The steps with the phases of `phases_of` taken out, and the size that `gain` leads each to have."""
    sizes, turns, mean = np.empty(STEPS, np.float32), np.empty(STEPS, np.complex64), 1e-300
    for k in range(STEPS):
        turn = complex(phases_of[k]) * complex(phases_of[k + 1]).conjugate()
        turns[k] = turn / (np.sqrt(turn.real**2 + turn.imag**2) + 1e-300)
        both = complex(gain[k]) * complex(gain[k + 1])
        sizes[k] = np.sqrt(both.real**2 + both.imag**2)
        mean += sizes[k] / STEPS
    for k in range(STEPS):
        sizes[k], turns[k] = sizes[k] / mean + 1e-15, turns[k] / mean
    steps = np.empty((len(carriers), STEPS), np.complex64)
    for symbol in range(len(steps)):
        for k in range(STEPS):
            steps[symbol, k] = carriers[symbol, k + 1] * carriers[symbol, k].conjugate() * turns[k]
    return steps, sizes


@kernel
def soft_bits(steps: Array, weights: Array, bits: int) -> Array:
    """Soft bits in air order. Follows the phase slope from symbol to symbol, and takes it out of `steps`."""
    llrs = np.empty((steps.shape[0], steps.shape[1], bits), np.float32)
    slope = 0.0
    for symbol in range(len(steps)):
        turn = np.complex64(complex(np.cos(slope), -np.sin(slope)))
        for k in range(steps.shape[1]):
            steps[symbol, k] *= turn
        slope += _TRACKING_GAIN * demap(steps[symbol], weights, bits, llrs[symbol])
    return llrs


@kernel
def payload_steps(
    carriers: Array, gain: Array, phases_of: Array, shape: Array, bits: int
) -> tuple[Array, Array, Array]:
    """The equalised steps, their expected sizes, and their soft bits weighted by the noise's `shape`."""
    steps, sizes = _equalised_steps(carriers, gain, phases_of)
    weights = np.empty(STEPS, np.float32)
    for k in range(STEPS):
        weights[k] = 1 / (shape[k] + shape[k + 1])
    return steps, sizes, soft_bits(steps, weights, bits)


@kernel
def step_errors(steps: Array, sizes: Array, decided: Array) -> Array:
    """Each symbol's mean squared error on one carrier: half that of a step, which has the noise of two."""
    errors, ideal = np.empty(len(steps), np.float32), np.empty(steps.shape[1], np.complex64)
    for symbol in range(len(steps)):
        for k in range(len(ideal)):  # apart from the sums, since NEON cannot gather
            ideal[k] = EIGHTHS[decided[symbol, k]]
        total = np.float32(0)
        for k in range(len(ideal)):
            total += (steps[symbol, k].real / sizes[k] - ideal[k].real) ** 2
            total += (steps[symbol, k].imag / sizes[k] - ideal[k].imag) ** 2
        errors[symbol] = total / (2 * steps.shape[1])
    return errors
