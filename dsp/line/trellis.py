"""Coherent detection of differential phase: forward-backward along each row, with a state for each phase.

A row is whatever the steps run along: a symbol's carriers, or one carrier's symbols. The names are for the first.
"""

from functools import cache

import numpy as np

from gridsniff.dsp.coding.bcjr import LLR_LIMIT
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.phase_steps import step_labels, step_points
from gridsniff.dsp.stream import Array

_ORDERS = {bits: (0,) * (1 << bits) for bits in (1, 2, 3)}


@kernel
def _forward_backward(
    likelihood: Array, prior: Array, step_weights: Array, state_weights: Array, phases: tuple[int, ...]
) -> None:
    carriers, order = len(likelihood), len(phases)  # a tuple's length is known when compiling, so the loops unroll
    alpha = np.empty((carriers, order))
    for state in range(order):
        alpha[0, state] = likelihood[0, state]
    for k in range(1, carriers):
        total = 0.0
        for state in range(order):
            reach = 0.0
            for step in range(order):
                reach += alpha[k - 1, (state - step) & (order - 1)] * prior[k - 1, step]
            alpha[k, state] = reach * likelihood[k, state]
            total += alpha[k, state]
        for state in range(order):
            alpha[k, state] *= 1 / total
    beta, ahead = np.ones(order), np.empty(2 * order)
    for k in range(carriers - 1, -1, -1):
        total = 0.0
        for state in range(order):
            total += alpha[k, state] * beta[state]
        for state in range(order):
            state_weights[k, state] = alpha[k, state] * beta[state] / total
            ahead[state] = ahead[state + order] = beta[state] * likelihood[k, state] / total
        if k:
            for shift in range(order):
                through = onward = 0.0
                for other in range(order):
                    through += alpha[k - 1, other] * ahead[other + shift]
                    onward += prior[k - 1, other] * ahead[other + shift]
                step_weights[k - 1, shift] = through * prior[k - 1, shift]
                beta[shift] = onward
            total = 0.0
            for step in range(order):
                total += step_weights[k - 1, step]
            for step in range(order):
                step_weights[k - 1, step] *= 1 / total
                beta[step] *= 1 / total


@kernel
def _log_likelihoods(matched: Array, points: Array) -> Array:
    logs = np.empty((len(matched), len(points)), np.float32)
    for n in range(len(matched)):
        best = np.float32(-1e30)
        for phase in range(len(points)):
            logs[n, phase] = np.float32(2) * (
                matched[n].real * points[phase].real + matched[n].imag * points[phase].imag
            )
            best = max(best, logs[n, phase])
        for phase in range(len(points)):
            logs[n, phase] = max(logs[n, phase] - best, np.float32(-30))
    return logs


def _likelihoods(matched: Array, bits: int) -> Array:
    """Shape (symbol, carrier, phase)."""
    logs = _log_likelihoods(np.ascontiguousarray(matched, np.complex64).ravel(), step_points(bits))
    return np.exp(logs, out=logs).reshape(*matched.shape, -1)


@cache
def _tables(bits: int) -> tuple[Array, Array, Array]:
    """Each step's label as halves of either sign; which steps have each bit 0, and 1; and the points as real rows with ones."""
    labels, points = step_labels(bits).astype(np.float32), step_points(bits)
    return (
        0.5 - labels.T,
        np.hstack((1 - labels, labels)),
        np.column_stack((points.real, points.imag, np.ones_like(points.real))),
    )


def _mean_points(weights: Array, bits: int) -> Array:
    sums = weights.reshape(-1, 1 << bits) @ _tables(bits)[2]
    points: Array = (sums[:, :2] / sums[:, 2:]).view(np.complex64).reshape(weights.shape[:-1])
    return points


def expected_points(matched: Array, bits: int) -> Array:
    """Each carrier's mean point, knowing nothing of the data. `matched` is received x conj(gain) / noise."""
    return _mean_points(_likelihoods(matched, bits), bits)


def phase_marks(matched: Array, bits: int) -> Array:
    """For each symbol a z, such that its log-likelihood is about 2 Re(z exp(-jM phase)), whatever the M-ary data."""
    order, sizes = 1 << bits, 2 * np.abs(matched) + np.float32(1e-9)
    # The ratio of the Bessel functions I_M and I_0, by Debye's expansion.
    root = np.sqrt(order**2 + sizes**2)
    ratios = np.exp(root - sizes) * (sizes / (order + root)) ** order * np.sqrt((sizes + 0.2) / root)
    units = 2 * matched / sizes
    for _ in range(bits):
        units = units * units
    marks: Array = (ratios * units).sum(axis=1)
    return marks


def detect(matched: Array, priors: Array) -> tuple[Array, Array]:
    """Extrinsic LLRs in air order, and each carrier's mean point, given prior LLRs in air order."""
    symbols, steps, bits = priors.shape
    halves, sides, _ = _tables(bits)
    likelihood, flat = _likelihoods(matched, bits), priors.reshape(-1, bits)
    prior = np.exp(flat @ halves).reshape(symbols, steps, -1)
    step_weights, state_weights = np.empty_like(prior), np.empty_like(likelihood)
    for symbol in range(symbols):
        _forward_backward(likelihood[symbol], prior[symbol], step_weights[symbol], state_weights[symbol], _ORDERS[bits])
    logs = np.log(step_weights.reshape(len(flat), -1) @ sides + np.float32(1e-30))
    extrinsic = np.minimum(np.maximum(logs[:, :bits] - logs[:, bits:] - flat, -LLR_LIMIT), LLR_LIMIT)
    return extrinsic.reshape(priors.shape), _mean_points(state_weights, bits)
