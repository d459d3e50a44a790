"""The cheap detector: each carrier's phase against its neighbour's."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.phy.section import EIGHTHS
from gridsniff.dsp.stream import Array

_TRACKING_GAIN = 0.08
_COS, _SIN = np.float32(np.cos(np.pi / 8)), np.float32(np.sin(np.pi / 8))


def products(carriers: Array) -> Array:
    result: Array = carriers[..., 1:] * carriers[..., :-1].conj()
    return result


def header_slope(steps: Array, weights: Array) -> float:
    """Radians a carrier, within a quarter turn: squaring removes DBPSK's data."""
    return float(np.angle((steps * steps @ (weights * weights)).sum())) / 2


@kernel
def _demap(steps: Array, weights: Array, bits: int, llrs: Array) -> float:
    """Max-log soft bits of one symbol. Returns the sine of its mean phase error."""
    pull, size = np.float32(0), np.float32(1e-30)
    one = np.float32(1)
    for k in range(len(steps)):
        x, y = steps[k].real * weights[k], steps[k].imag * weights[k]
        if bits == 1:
            llrs[k, 0] = x
            near_x, near_y = np.copysign(one, x), np.float32(0)
        elif bits == 2:
            a, b = x + y, x - y
            llrs[k, 0], llrs[k, 1] = a, b
            near_x = (np.copysign(one, a) + np.copysign(one, b)) / np.float32(2)
            near_y = (np.copysign(one, a) - np.copysign(one, b)) / np.float32(2)
        else:
            # Turned by a sixteenth, the eight points sit symmetrically about the axes.
            u, v = x * _COS - y * _SIN, x * _SIN + y * _COS
            along, across = _COS * abs(u) + _SIN * abs(v), _SIN * abs(u) + _COS * abs(v)
            best = max(along, across)
            llrs[k, 0] = np.copysign(best - max(_COS * abs(u) - _SIN * abs(v), _SIN * abs(u) - _COS * abs(v)), v)
            llrs[k, 1] = np.copysign(best - max(_COS * abs(v) - _SIN * abs(u), _SIN * abs(v) - _COS * abs(u)), u)
            llrs[k, 2] = along - across
            x, y = u, v
            near_x = np.copysign(_COS if along > across else _SIN, u)
            near_y = np.copysign(_SIN if along > across else _COS, v)
        pull += y * near_x - x * near_y
        size += x * near_x + y * near_y
    return float(pull / size)


@kernel
def soft_bits(steps: Array, weights: Array, bits: int) -> Array:
    """Soft bits in air order. Follows the phase slope from symbol to symbol, and takes it out of `steps`."""
    llrs = np.empty((steps.shape[0], steps.shape[1], bits), np.float32)
    slope = 0.0
    for symbol in range(len(steps)):
        turn = np.complex64(complex(np.cos(slope), -np.sin(slope)))
        for k in range(steps.shape[1]):
            steps[symbol, k] *= turn
        slope += _TRACKING_GAIN * _demap(steps[symbol], weights, bits, llrs[symbol])
    return llrs


@kernel
def step_errors(steps: Array, sizes: Array, decided: Array) -> Array:
    """Each symbol's mean squared error on one carrier: half that of a step, which has the noise of two."""
    errors = np.empty(len(steps), np.float32)
    for symbol in range(len(steps)):
        total = np.float32(0)
        for k in range(steps.shape[1]):
            ideal = EIGHTHS[decided[symbol, k]]
            total += (steps[symbol, k].real / sizes[k] - ideal.real) ** 2
            total += (steps[symbol, k].imag / sizes[k] - ideal.imag) ** 2
        errors[symbol] = total / (2 * steps.shape[1])
    return errors
