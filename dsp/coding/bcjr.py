"""Soft-in, soft-out decoding of the K=7 code, for receivers that iterate. LLRs are log P(0) / P(1)."""

from typing import Any

import numpy as np

from gridsniff.dsp.coding.convolutional import BUTTERFLY_BITS, STATES
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, store, store_interleaved, total, unzipped, where_above
from gridsniff.dsp.stream import Array

LLR_LIMIT = 12.0
_X, _Y = np.ascontiguousarray(BUTTERFLY_BITS, np.float32)
_FLOOR = 1e-12  # keeps float32 products clear of the slow subnormal range
_HALF = STATES // 2


@kernel
def _branches(ones: Array, step: int, j: int) -> tuple[Any, Any]:
    """For the butterflies from `j` on: the chance of their own output pair, and of its inverse."""
    x, y, x_bits, y_bits = ones[2 * step], ones[2 * step + 1], load(_X, j), load(_Y, j)
    same = where_above(x_bits, 0.5, x, 1 - x) * where_above(y_bits, 0.5, y, 1 - y)
    return same, where_above(x_bits, 0.5, 1 - x, x) * where_above(y_bits, 0.5, 1 - y, y)


@kernel
def _forward(ones: Array) -> Array:
    """Shape (step, state)."""
    alpha, scale = np.empty((len(ones) // 2 + 1, STATES), np.float32), np.float32(1)
    for state in range(STATES):
        alpha[0, state] = state == 0
    for step in range(len(ones) // 2):
        sums = filled(0.0)
        for j in range(0, _HALF, LANES):
            (same, inverse), place = _branches(ones, step, j), step * STATES + j
            low, high = load(alpha, place) * scale + _FLOOR, load(alpha, place + _HALF) * scale + _FLOOR
            even, odd = low * same + high * inverse, low * inverse + high * same
            store_interleaved(alpha, (step + 1) * STATES + 2 * j, (even, odd))
            sums += even + odd
        scale = np.float32(1) / total(sums)
    return alpha


@kernel
def _backward(ones: Array, alpha: Array) -> Array:
    """For each coded bit, the weight of the paths on which it is 0 over that of those on which it is 1."""
    odds, beta, scale = np.empty(len(ones), np.float32), np.zeros((2, STATES), np.float32), np.float32(1)
    beta[len(ones) // 2 & 1, 0] = 1
    for step in range(len(ones) // 2 - 1, -1, -1):
        x0 = x1 = y0 = y1 = filled(1e-37)
        sums, later, earlier = filled(0.0), (~step & 1) * STATES, (step & 1) * STATES
        for j in range(0, _HALF, LANES):
            same, inverse = _branches(ones, step, j)
            even, odd = unzipped(load(beta, later + 2 * j), load(beta, later + 2 * j + LANES))
            even, odd = even * scale + _FLOOR, odd * scale + _FLOOR
            low, high = load(alpha, step * STATES + j), load(alpha, step * STATES + j + _HALF)
            kept, flipped = same * (low * even + high * odd), inverse * (low * odd + high * even)
            x, y = load(_X, j), load(_Y, j)
            x0, x1 = x0 + where_above(x, 0.5, flipped, kept), x1 + where_above(x, 0.5, kept, flipped)
            y0, y1 = y0 + where_above(y, 0.5, flipped, kept), y1 + where_above(y, 0.5, kept, flipped)
            low, high = same * even + inverse * odd, inverse * even + same * odd
            store(beta, earlier + j, low)
            store(beta, earlier + j + _HALF, high)
            sums += low + high
        odds[2 * step], odds[2 * step + 1] = total(x0) / total(x1), total(y0) / total(y1)
        scale = np.float32(1) / total(sums)
    return odds


def extrinsic(llrs: Array) -> Array:
    """What the code says of each coded bit, apart from that bit's own LLR. The block starts and ends in state zero."""
    llrs = np.minimum(np.maximum(llrs, -LLR_LIMIT), LLR_LIMIT, dtype=np.float32)
    ones = 1 / (1 + np.exp(llrs))
    result: Array = np.minimum(np.maximum(np.log(_backward(ones, _forward(ones))) - llrs, -LLR_LIMIT), LLR_LIMIT)
    return result
