"""Soft-in, soft-out decoding of the K=7 code, for receivers that iterate. LLRs are log P(0) / P(1)."""

import numpy as np

from gridsniff.dsp.coding.convolutional import BUTTERFLY_BITS
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

LLR_LIMIT = 12.0
_X, _Y = BUTTERFLY_BITS.astype(np.float32)
_FLOOR = np.float32(1e-12)  # keeps float32 products clear of the slow subnormal range


@kernel
def _branches(x_one: float, y_one: float, same: Array, inverse: Array) -> None:
    x_zero, y_zero = np.float32(1) - x_one, np.float32(1) - y_one
    for j in range(32):
        x, y = _X[j] * (x_one - x_zero), _Y[j] * (y_one - y_zero)
        same[j] = (x_zero + x) * (y_zero + y)
        inverse[j] = (x_one - x) * (y_one - y)


@kernel
def _forward(ones: Array) -> Array:
    steps = len(ones) // 2
    alpha = np.zeros((steps + 1, 64), np.float32)
    alpha[0, 0] = 1
    same, inverse = np.empty(32, np.float32), np.empty(32, np.float32)
    for step in range(steps):
        _branches(ones[2 * step], ones[2 * step + 1], same, inverse)
        total = np.float32(0)
        for state in range(64):
            total += alpha[step, state]
        scale = np.float32(1) / total
        for j in range(32):
            low, high = alpha[step, j] * scale + _FLOOR, alpha[step, j + 32] * scale + _FLOOR
            alpha[step + 1, 2 * j] = low * same[j] + high * inverse[j]
            alpha[step + 1, 2 * j + 1] = low * inverse[j] + high * same[j]
    return alpha


@kernel
def _backward(ones: Array, alpha: Array) -> Array:
    """For each coded bit, the weight of the paths on which it is 0 and of those on which it is 1."""
    weights = np.empty((len(ones), 2), np.float32)
    beta, earlier = np.full(64, _FLOOR, np.float32), np.empty(64, np.float32)
    beta[0] = 1
    same, inverse = np.empty(32, np.float32), np.empty(32, np.float32)
    for step in range(len(ones) // 2 - 1, -1, -1):
        _branches(ones[2 * step], ones[2 * step + 1], same, inverse)
        x0 = x1 = y0 = y1 = total = np.float32(0)
        for j in range(32):
            even, odd, low, high = beta[2 * j], beta[2 * j + 1], alpha[step, j], alpha[step, j + 32]
            kept, flipped = same[j] * (low * even + high * odd), inverse[j] * (low * odd + high * even)
            x0 += flipped if _X[j] else kept
            x1 += kept if _X[j] else flipped
            y0 += flipped if _Y[j] else kept
            y1 += kept if _Y[j] else flipped
            earlier[j], earlier[j + 32] = same[j] * even + inverse[j] * odd, inverse[j] * even + same[j] * odd
            total += even + odd
        weights[2 * step, 0], weights[2 * step, 1], weights[2 * step + 1, 0], weights[2 * step + 1, 1] = x0, x1, y0, y1
        scale = np.float32(1) / total
        for state in range(64):
            beta[state] = earlier[state] * scale + _FLOOR
    return weights


def extrinsic(llrs: Array) -> Array:
    """What the code says of each coded bit, apart from that bit's own LLR. The block starts and ends in state zero."""
    llrs = np.minimum(np.maximum(llrs, -LLR_LIMIT), LLR_LIMIT, dtype=np.float32)
    ones = 1 / (1 + np.exp(llrs))
    logs = np.log(_backward(ones, _forward(ones)) + np.float32(1e-36))
    result: Array = np.minimum(np.maximum(logs[:, 0] - logs[:, 1] - llrs, -LLR_LIMIT), LLR_LIMIT)
    return result
