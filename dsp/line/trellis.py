"""Coherent detection of differential phase: forward-backward along each row, with a state for each phase.

A row is whatever the steps run along: a symbol's carriers, or one carrier's symbols. The names are for the first.
"""

import numpy as np

from gridsniff.dsp.coding.bcjr import LLR_LIMIT
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.phase_steps import step_labels, step_points
from gridsniff.dsp.stream import Array


@kernel
def _forward_backward(likelihood: Array, prior: Array, step_weights: Array, state_weights: Array) -> None:
    carriers, order = likelihood.shape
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
            alpha[k, state] /= total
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
                step_weights[k - 1, step] /= total
                beta[step] /= total


def _likelihoods(matched: Array, bits: int) -> Array:
    """Shape (phase, symbol, carrier)."""
    points = step_points(bits)[:, None, None]
    logs = 2 * (matched.real * points.real + matched.imag * points.imag)
    result: Array = np.exp(np.maximum(logs - logs.max(axis=0), -30))
    return result


def expected_points(matched: Array, bits: int) -> Array:
    """Each carrier's mean point, knowing nothing of the data. `matched` is received x conj(gain) / noise."""
    likelihood = _likelihoods(matched, bits)
    result: Array = (likelihood * step_points(bits)[:, None, None]).sum(axis=0) / likelihood.sum(axis=0)
    return result


def phase_marks(matched: Array, bits: int) -> Array:
    """For each symbol a z, such that its log-likelihood is about 2 Re(z exp(-jM phase)), whatever the M-ary data."""
    order, sizes = 1 << bits, 2 * np.abs(matched) + np.float32(1e-9)
    # The ratio of the Bessel functions I_M and I_0, by Debye's expansion.
    root = np.sqrt(order**2 + sizes**2)
    ratios = np.exp(root - sizes) * (sizes / (order + root)) ** order * np.sqrt((sizes + 0.2) / root)
    marks: Array = (ratios * (2 * matched / sizes) ** order).sum(axis=1)
    return marks


def detect(matched: Array, priors: Array) -> tuple[Array, Array]:
    """Extrinsic LLRs in air order, and each carrier's mean point, given prior LLRs in air order."""
    symbols, steps, bits = priors.shape
    labels = step_labels(bits).astype(np.float32)
    likelihood = np.ascontiguousarray(np.moveaxis(_likelihoods(matched, bits), 0, -1), np.float32)
    flat = priors.reshape(-1, bits)
    prior = np.exp(flat @ (0.5 - labels.T)).reshape(symbols, steps, -1)
    step_weights, state_weights = np.empty_like(prior), np.empty_like(likelihood)
    for symbol in range(symbols):
        _forward_backward(likelihood[symbol], prior[symbol], step_weights[symbol], state_weights[symbol])
    weights = step_weights.reshape(len(flat), -1) + np.float32(1e-30)
    extrinsic = np.clip(np.log(weights @ (1 - labels)) - np.log(weights @ labels) - flat, -LLR_LIMIT, LLR_LIMIT)
    return extrinsic.reshape(priors.shape), state_weights @ step_points(bits)
