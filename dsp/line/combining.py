"""Maximum-ratio combining within a symbol, for a line on which a rectifier or a burst comes and goes in less time than that.

A symbol arrives as y[n] = g[n] s[n] + noise of the power v[n]. The expected waveform s is known from an earlier pass, so

    r[n] = (y[n] - g[n] s[n]) conj(g[n]) / v[n] / mean(|g|^2 / v)

is what is left of it once the good samples count for more than the poor ones. Its spectrum, added to the expected carriers,
gives carriers with a gain of 1. Arrays have the shape (symbol, sample), and the noise in them has been whitened.
"""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_REACH = 8  # samples either side, over which the noise is measured
_BY_CHANCE = 1.3 / (2 * _REACH + 1)  # that measure's relative variance in steady noise
_CAP = 4.0  # times the mean; no sample adds more to the running mean
_IMPULSE = 4.5  # times the noise around it
_GRID = 4  # samples between the places at which the gain may step
_PRIOR = 2.0  # one over the variance of g about 1
_GAIN_COST, _STEP_COST = 2.5, 5.0  # the log-likelihood that one value of g must gain over none, and that two must


@kernel
def _precisions(received: Array, expected: Array) -> Array:
    """One symbol's 1 / v: a running mean of the residual's power, drawn to the overall mean as far as chance explains the rest.

    An impulse is left out of that mean, and has its own power for v.
    """
    width, mean, spread = len(received), np.float32(1e-20), np.float32(1e-6)
    powers, capped = np.zeros(width + 2, np.float32), np.empty(width + 2 * _REACH, np.float32)
    for n in range(width):
        miss = received[n] - expected[n]
        powers[n + 1] = own = miss.real**2 + miss.imag**2
        mean += own / np.float32(width)
    limit, mean = np.float32(_CAP) * mean, np.float32(1e-20)
    for n in range(width):
        capped[n + _REACH] = own = min(powers[n + 1], limit)
        mean += own / np.float32(width)
    for n in range(_REACH):  # mirrored at both ends
        capped[_REACH - 1 - n], capped[width + _REACH + n] = capped[_REACH + n], capped[width + _REACH - 1 - n]
    changes, precisions = np.empty(width, np.float32), np.empty(width, np.float32)
    for n in range(width):
        total = np.float32(0)
        for near in range(2 * _REACH + 1):
            total += capped[n + near]
        changes[n] = change = total / (np.float32(2 * _REACH + 1) * mean) - np.float32(1)
        spread += change * change / np.float32(width)
    trust = np.float32(max(1 - _BY_CHANCE / float(spread), 0.0))
    for n in range(width):
        noise, peak = (
            mean * (np.float32(1) + trust * changes[n]),
            (powers[n] + powers[n + 1] + powers[n + 2]) / np.float32(3),
        )
        precisions[n] = np.float32(1) / (peak if peak > np.float32(_IMPULSE) * noise else noise)
    return precisions


@kernel
def _fit_step(
    received: Array, expected: Array, uncertainty: float, precisions: Array, share: float, gains: Array
) -> None:
    """One symbol's g by weighted least squares: 1, or one value, or two with a step between, whichever is likeliest."""
    width = len(received)
    pulls, informations = np.zeros(width // _GRID + 1, np.complex128), np.zeros(width // _GRID + 1)
    for block in range(width // _GRID):
        pull, information = np.complex64(0), np.float32(0)
        for n in range(block * _GRID, (block + 1) * _GRID):
            pull += received[n] * expected[n].conjugate() * precisions[n]
            information += (expected[n].real ** 2 + expected[n].imag ** 2 + uncertainty) * precisions[n]
        pulls[block + 1] = pulls[block] + (pull - information) * share
        informations[block + 1] = informations[block] + information * share
    best, step, before, after = 0.0, 0, 0j, 0j
    for block in range(width // _GRID):
        early, late = pulls[block], pulls[-1] - pulls[block]
        first, second = early / (informations[block] + _PRIOR), late / (informations[-1] - informations[block] + _PRIOR)
        odds = (first * early.conjugate() + second * late.conjugate()).real - (_STEP_COST if block else _GAIN_COST)
        if odds > best:
            best, step, before, after = odds, block * _GRID, first, second
    for n in range(width):
        gains[n] = 1 + (before if n < step else after)


@kernel
def combined_residual(received: Array, expected: Array, uncertainty: Array, carriers: int) -> Array:
    """r. `uncertainty` is the power by which each symbol may differ from what is expected of it."""
    width = received.shape[1]
    gains, residual = np.empty(width, np.complex64), np.empty_like(received)
    for symbol in range(len(received)):
        precisions = _precisions(received[symbol], expected[symbol])
        _fit_step(received[symbol], expected[symbol], uncertainty[symbol], precisions, carriers / width, gains)
        whole = np.float32(0)
        for n in range(width):
            whole += (gains[n].real ** 2 + gains[n].imag ** 2 + np.float32(0.01)) * precisions[n]
        for n in range(width):
            weight = gains[n].conjugate() * (precisions[n] * np.float32(width) / whole)
            residual[symbol, n] = (received[symbol, n] - gains[n] * expected[symbol, n]) * weight
    return residual
