"""Coherent detection of differential phase: forward-backward along each row, with a state for each phase.

A row is whatever the steps run along: a symbol's carriers, or one carrier's symbols. The names are for the first.
"""

from typing import Any

import numpy as np

from gridsniff.dsp.coding.bcjr import LLR_LIMIT
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import exp
from gridsniff.dsp.jit.lanes import LANES, conjugate, filled, larger, load, power, root, store
from gridsniff.dsp.line.dpsk import EIGHTHS
from gridsniff.dsp.stream import Array

_FLOOR = 1e-11  # of a state's probability; it keeps float32 products clear of the slow subnormal range


@kernel
def _likelihoods(matched: Any, bits: int, target: Array, place: int) -> None:
    """Of each phase, over the best one's: lanes for each, from `place` on."""
    best = filled(-1e30)
    for phase in range(1 << bits):
        logs = (matched * conjugate(filled(2 * EIGHTHS[phase << 3 - bits]))).real
        store(target, place + phase * LANES, logs)
        best = larger(best, logs)
    for at in range(place, place + (LANES << bits), LANES):
        store(target, at, exp(larger(load(target, at) - best, -30.0)))


@kernel
def _mean_point(weights: Array, bits: int) -> Any:
    point, whole = filled(0j), filled(0.0)
    for phase in range(1 << bits):
        weight = load(weights, phase * LANES)
        point, whole = point + weight * EIGHTHS[phase << 3 - bits], whole + weight
    return point / whole


@kernel
def _normalise(weights: Array, place: int, bits: int) -> None:
    whole = filled(0.0)
    for at in range(place, place + (LANES << bits), LANES):
        whole += load(weights, at)
    scale = 1.0 / whole
    for at in range(place, place + (LANES << bits), LANES):
        store(weights, at, load(weights, at) * scale + _FLOOR)


@kernel
def _priors(llrs: Array, bits: int, target: Array) -> None:
    """From LLRs of the shape (step, bit, lane), each phase step's weight: (step, phase step, lane)."""
    for k in range(len(llrs)):
        for step in range(1 << bits):
            store(target, ((k << bits) + step) * LANES, filled(1.0))
        for bit in range(bits):
            one = 1.0 / (1.0 + exp(load(llrs, (k * bits + bit) * LANES)))
            zero = one * exp(load(llrs, (k * bits + bit) * LANES))
            for step in range(1 << bits):
                at = ((k << bits) + step) * LANES
                store(target, at, load(target, at) * (one if (step ^ step >> 1) >> bits - 1 - bit & 1 else zero))


@kernel
def _forward_backward(values: Array, llrs: Array) -> None:
    """A row to a lane. `values` (carrier, lane) become the mean points, and `llrs` (step, bit, lane) the odds of a zero."""
    carriers, bits = len(values), llrs.shape[1]
    size = LANES << bits  # of one carrier's states
    likelihood, prior = np.empty(carriers * size, np.float32), np.empty(carriers * size, np.float32)
    alpha, beta, ahead = np.empty(carriers * size, np.float32), np.empty(size, np.float32), np.empty(size, np.float32)
    weights = np.empty(size, np.float32)
    _priors(llrs, bits, prior)
    for k in range(carriers):
        _likelihoods(load(values, k * LANES), bits, likelihood, k * size)
        for state in range(0, size, LANES):
            reach, before = filled(0.0 if k else 1.0), (k - 1) * size
            for step in range(0, size if k else 0, LANES):
                reach += load(alpha, before + (state - step & size - 1)) * load(prior, before + step)
            store(alpha, k * size + state, reach * load(likelihood, k * size + state))
        _normalise(alpha, k * size, bits)
    for state in range(0, size, LANES):
        store(beta, state, filled(1.0))
    for k in range(carriers - 1, -1, -1):
        for state in range(0, size, LANES):
            store(weights, state, load(alpha, k * size + state) * load(beta, state))
            store(ahead, state, load(likelihood, k * size + state) * load(beta, state))
        store(values, k * LANES, _mean_point(weights, bits))
        if not k:
            break
        _normalise(ahead, 0, bits)
        for shift in range(0, size, LANES):
            through, onward, before = filled(0.0), filled(0.0), (k - 1) * size
            for other in range(0, size, LANES):
                later = load(ahead, other + shift & size - 1)
                through += load(alpha, before + other) * later
                onward += load(prior, before + other) * later
            store(weights, shift, through * load(prior, before + shift))
            store(beta, shift, onward)
        for bit in range(bits):
            zero = one = filled(1e-36)
            for step in range(1 << bits):
                if (step ^ step >> 1) >> bits - 1 - bit & 1:
                    one += load(weights, step * LANES)
                else:
                    zero += load(weights, step * LANES)
            store(llrs, ((k - 1) * bits + bit) * LANES, zero / one)


@kernel
def _detect(matched: Array, priors: Array) -> tuple[Array, Array]:
    (rows, carriers), bits = matched.shape, priors.shape[2]
    odds, points = np.empty(priors.shape, np.float32), np.empty(matched.shape, np.complex64)
    for start in range(0, rows, LANES):
        values, llrs = np.zeros((carriers, LANES), np.complex64), np.zeros((carriers - 1, bits, LANES), np.float32)
        for row in range(start, min(start + LANES, rows)):
            for k in range(carriers):
                values[k, row % LANES] = matched[row, k]
            for bit in range(bits):
                for k in range(carriers - 1):
                    llrs[k, bit, row % LANES] = priors[row, k, bit]
        _forward_backward(values, llrs)
        for row in range(start, min(start + LANES, rows)):
            for k in range(carriers):
                points[row, k] = values[k, row % LANES]
            for bit in range(bits):
                for k in range(carriers - 1):
                    odds[row, k, bit] = llrs[k, bit, row % LANES]
    return odds, points


def detect(matched: Array, priors: Array) -> tuple[Array, Array]:
    """Extrinsic channel LLRs and each carrier's mean point, given prior channel LLRs."""
    odds, points = _detect(np.ascontiguousarray(matched, np.complex64), np.ascontiguousarray(priors, np.float32))
    return np.minimum(np.maximum(np.log(odds) - priors, -LLR_LIMIT), LLR_LIMIT), points


@kernel
def _expected_points(matched: Array, bits: int) -> Array:
    points, weights = np.empty(matched.shape, np.complex64), np.empty(LANES << bits, np.float32)
    for run in range(0, matched.size, LANES):
        n = min(run, matched.size - LANES)
        _likelihoods(load(matched, n), bits, weights, 0)
        store(points, n, _mean_point(weights, bits))
    return points


def expected_points(matched: Array, bits: int) -> Array:
    """Each carrier's mean point, knowing nothing of the data. `matched` is received x conj(gain) / noise, in whole symbols."""
    return _expected_points(np.ascontiguousarray(matched, np.complex64), bits)


@kernel
def _marks(matched: Array, bits: int) -> Array:
    marks, order = np.empty(matched.shape, np.complex64), 1 << bits
    for run in range(0, matched.size, LANES):
        n = min(run, matched.size - LANES)
        sizes = 2.0 * root(power(load(matched, n))) + 1e-9
        # The ratio of the Bessel functions I_M and I_0, by Debye's expansion.
        longer = root(sizes * sizes + order * order)
        shrunk = 2.0 * load(matched, n) / (longer + order)
        for _ in range(bits):
            shrunk *= shrunk
        store(marks, n, shrunk * (exp(order * order / (longer + sizes)) * root((sizes + 0.2) / longer)))
    return marks


def phase_marks(matched: Array, bits: int) -> Array:
    """For each symbol a z, such that its log-likelihood is about 2 Re(z exp(-jM phase)), whatever the M-ary data."""
    marks: Array = _marks(np.ascontiguousarray(matched, np.complex64), bits).sum(axis=1)
    return marks
