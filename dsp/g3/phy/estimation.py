"""Channel, noise and clock estimation. Arrays have the shape (symbol, carrier).

Bin k of symbol s, which was sent as the point X, arrives as Y[s, k] = H[k] X[s, k] exp(j s (a k + b)) + noise. The gain H
is the mean of Y / X. The clock's rate a and the oscillator's rate b come from least squares on the phase errors.
"""

from typing import NamedTuple

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.carriers import smooth_noise
from gridsniff.dsp.line.dpsk import EIGHTHS
from gridsniff.dsp.stream import Array

_CLOCK_RATE = 2 * np.pi * 278 / 256 * 100e-6  # radians a symbol for each bin, at 100 ppm


class ChannelEstimate(NamedTuple):
    gain: Array  # at time 0
    noise: Array
    rates: Array  # of the phase: for each bin, and for all alike


def prior_variances(has_oscillator: bool) -> Array:
    """The variances of those rates before anything is heard."""
    return np.array([_CLOCK_RATE**2, 0.1**2 if has_oscillator else 1e-8])


@kernel
def derotated(rows: Array, times: Array, bins: Array, rates: Array) -> Array:
    """With the drift taken out. `bins` rise."""
    result = np.empty_like(rows)
    for row in range(len(rows)):
        angle, step = -times[row] * (rates[0] * bins[0] + rates[1]), -times[row] * rates[0]
        phasor, spin = (
            np.complex64(complex(np.cos(angle), np.sin(angle))),
            np.complex64(complex(np.cos(step), np.sin(step))),
        )
        at = bins[0]
        for k in range(rows.shape[1]):
            while at < bins[k]:
                phasor, at = phasor * spin, at + 1
            result[row, k] = rows[row, k] * phasor
    return result


@kernel
def _mean_and_spread(rows: Array) -> tuple[Array, Array]:
    mean, spread = np.zeros(rows.shape[1], np.complex64), np.zeros(rows.shape[1], np.float32)
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            mean[k] += rows[row, k] * np.float32(1 / len(rows))
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            miss = rows[row, k] - mean[k]
            spread[k] += (miss.real**2 + miss.imag**2) * np.float32(1 / (len(rows) - 1))
    return mean, smooth_noise(spread, len(rows) - 1.0, 3)


@kernel
def _learn(row: Array, expected: Array, noise: Array, time: float, bins: Array, sums: Array) -> None:
    """Adds one derotated symbol to the normal equations of the rates: three of curvature, and two of slope."""
    for k in range(len(row)):
        weight = 2 * time * time * (expected[k].real ** 2 + expected[k].imag ** 2) / noise[k]
        pull = 2 * time * (row[k].imag * expected[k].real - row[k].real * expected[k].imag) / noise[k]
        sums[0], sums[1], sums[2] = sums[0] + weight * bins[k] ** 2, sums[1] + weight * bins[k], sums[2] + weight
        sums[3], sums[4] = sums[3] + pull * bins[k], sums[4] + pull


@kernel
def _correct(rates: Array, sums: Array) -> None:
    """One Newton step, which uses up the slope."""
    determinant = sums[0] * sums[2] - sums[1] ** 2
    rates[0] += (sums[2] * sums[3] - sums[1] * sums[4]) / determinant
    rates[1] += (sums[0] * sums[4] - sums[1] * sums[3]) / determinant
    sums[3] = sums[4] = 0.0


@kernel
def estimate(raw: Array, times: Array, bins: Array, prior_variance: Array) -> tuple[Array, Array, Array]:
    """A `ChannelEstimate`'s fields, from symbols whose known points have been taken out."""
    rates, sums, middle = np.zeros(2), np.array([1 / prior_variance[0], 0.0, 1 / prior_variance[1], 0.0, 0.0]), 0.0
    for row in range(len(raw)):
        middle += times[row] / len(raw)
    gain, noise = _mean_and_spread(raw)
    reach, moment = 0.0, np.zeros(raw.shape[1], np.complex64)
    for row in range(len(raw)):
        reach += (times[row] - middle) ** 2
    for row in range(len(raw)):
        weight = np.float32((times[row] - middle) / np.sqrt(reach))
        for k in range(raw.shape[1]):
            moment[k] += raw[row, k] * weight
    _learn(moment, gain, noise, np.sqrt(reach), bins, sums)  # as from every row: the equations are linear in them
    _correct(rates, sums)
    gain, noise = _mean_and_spread(derotated(raw, times, bins, rates))
    return gain, noise, rates


@kernel
def unmodulated(rows: Array, differentials: Array) -> tuple[Array, Array]:
    """With these differential symbols undone, and the points of the last symbol."""
    raw, phases = np.empty_like(rows), np.zeros(rows.shape[1], np.uint8)
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            phases[k] = (phases[k] + differentials[row, k]) & 7
            raw[row, k] = rows[row, k] * EIGHTHS[phases[k]].conjugate()
    points = np.empty(len(phases), np.complex64)
    for k in range(len(phases)):
        points[k] = EIGHTHS[phases[k]]
    return raw, points


@kernel
def follow(
    rows: Array,
    times: Array,
    bins: Array,
    gain: Array,
    noise: Array,
    rates: Array,
    prior_variance: Array,
    bits: int,
    carries: Array,
) -> Array:
    """Derotates a payload, refining `rates` by recursive least squares on soft decisions of its points."""
    result, expected = np.empty_like(rows), np.empty(rows.shape[1], np.complex64)
    sums, stride = np.array([1 / prior_variance[0], 0.0, 1 / prior_variance[1], 0.0, 0.0]), 8 >> bits
    for time in range(-6, 7):  # what the header has shown already
        _learn(gain, gain, noise, float(time), bins, sums)
    for row in range(len(rows)):
        own = derotated(rows[row : row + 1], times[row : row + 1], bins, rates)[0]
        for k in range(len(own)):
            matched, best, second, chosen = own[k] * gain[k].conjugate() / noise[k], -1e30, -1e30, 0
            for phase in range(0, 8, stride):
                metric = matched.real * EIGHTHS[phase].real + matched.imag * EIGHTHS[phase].imag
                second = max(second, min(best, metric))
                best, chosen = (metric, phase) if metric > best else (best, chosen)
            sure = (best - second) / (1 + best - second) if carries[row, k] else 0.0
            result[row, k], expected[k] = own[k], gain[k] * EIGHTHS[chosen] * np.float32(sure)
        _learn(own, expected, noise, float(times[row]), bins, sums)
        _correct(rates, sums)
    return result


@kernel
def symbol_noise(rows: Array, gain: Array, noise: Array) -> Array:
    """How many times the usual noise each symbol has, judged by its power alone."""
    factors, weights, snr = np.empty(len(rows), np.float32), np.empty(len(gain), np.float32), 0.0
    for k in range(len(gain)):
        strength = gain[k].real ** 2 + gain[k].imag ** 2
        weights[k], snr = 1 / (strength + noise[k]), snr + strength / noise[k] / len(gain)
    by_chance = 1.05 + 2.5 * np.sqrt((2 * snr + 1) / len(gain)) / (1 + snr)
    for row in range(len(rows)):
        total = np.float32(0)
        for k in range(len(gain)):
            total += (rows[row, k].real ** 2 + rows[row, k].imag ** 2) * weights[k]
        factors[row] = 1 + (total / len(gain) - 1) * (1 + snr) if total / len(gain) > by_chance else 1.0
    return factors
