"""Each carrier's gain and noise, the clock's drift, and each symbol's noise. Rows are symbols, and columns carriers."""

from typing import NamedTuple

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, load
from gridsniff.dsp.line.carriers import smooth_noise
from gridsniff.dsp.line.phase_steps import EIGHTHS, demap
from gridsniff.dsp.stream import Array

_CLOCK_RATE = 2 * np.pi * 278 / 256 * 100e-6  # radians a symbol for each bin, at 100 ppm


class Fit(NamedTuple):
    gain: Array  # at time 0
    noise: Array
    rates: Array  # of the phase: for each bin, and for all alike


def doubts(has_oscillator: bool) -> Array:
    """The variances of those rates before anything is heard."""
    return np.array([_CLOCK_RATE**2, 0.1**2 if has_oscillator else 1e-8])


@kernel
def steadied(rows: Array, times: Array, bins: Array, rates: Array) -> Array:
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
    """Adds one steadied symbol to the normal equations of the rates: three of curvature, and two of slope."""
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
def fit(raw: Array, times: Array, bins: Array, doubt: Array) -> tuple[Array, Array, Array]:
    """A `Fit`'s fields, from symbols whose known points have been taken out."""
    rates, sums, middle = np.zeros(2), np.array([1 / doubt[0], 0.0, 1 / doubt[1], 0.0, 0.0]), 0.0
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
    gain, noise = _mean_and_spread(steadied(raw, times, bins, rates))
    return gain, noise, rates


@kernel
def unmodulated(rows: Array, steps: Array) -> tuple[Array, Array]:
    """With these phase steps undone, and the points of the last symbol."""
    raw, phases = np.empty_like(rows), np.zeros(rows.shape[1], np.uint8)
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            phases[k] = (phases[k] + steps[row, k]) & 7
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
    doubt: Array,
    bits: int,
    carries: Array,
) -> Array:
    """Steadies a payload, refining `rates` by recursive least squares on soft decisions of its points."""
    result, expected = np.empty_like(rows), np.empty(rows.shape[1], np.complex64)
    sums, stride = np.array([1 / doubt[0], 0.0, 1 / doubt[1], 0.0, 0.0]), 8 >> bits
    for time in range(-6, 7):  # what the header has shown already
        _learn(gain, gain, noise, float(time), bins, sums)
    for row in range(len(rows)):
        own = steadied(rows[row : row + 1], times[row : row + 1], bins, rates)[0]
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


@kernel
def soft_steps(rows: Array, before: Array, gain: Array, noise: Array, bits: int, coherent: bool) -> tuple[Array, Array]:
    """Each carrier against the symbol before it, or if `coherent` against `before` alone; and their soft bits."""
    count, factors = len(gain), symbol_noise(rows, gain, noise)
    steps, air = np.empty((len(rows), count), np.complex64), np.empty((len(rows), count, bits), np.float32)
    weighted = np.empty(count, np.complex64)
    for row in range(len(rows)):
        is_own = coherent or row == 0
        reference, factor = (
            before if is_own else rows[row - 1],
            factors[row] + (np.float32(1) if is_own else factors[row - 1]),
        )
        for k in range(count):
            steps[row, k] = rows[row, k] * reference[k].conjugate()
            weighted[k] = steps[row, k] * (np.float32(1) / (noise[k] * factor))
        for run in range(0, count, LANES):
            k = min(run, count - LANES)  # a mask leaves more carriers than there are lanes
            demap(load(weighted, k), bits, air, row * count + k)
    return steps, air


@kernel
def step_errors(steps: Array, gain: Array, decided: Array, carries: Array, share: float) -> Array:
    """A `share` of each symbol's mean squared error of a step, against the carriers' mean power."""
    errors, sizes, mean = np.empty(len(steps), np.float32), np.empty(len(gain), np.float32), np.float32(1e-30)
    for k in range(len(gain)):
        sizes[k] = gain[k].real ** 2 + gain[k].imag ** 2
        mean += sizes[k] / len(gain)
    scale = np.float32(1) / mean
    for row in range(len(steps)):
        total, count = np.float32(0), 0
        for k in range(len(gain)):
            point, step = EIGHTHS[decided[row, k]], steps[row, k]
            across, up = (step.real - sizes[k] * point.real) * scale, (step.imag - sizes[k] * point.imag) * scale
            total, count = total + np.float32(carries[row, k]) * (across * across + up * up), count + carries[row, k]
        errors[row] = share * total / count
    return errors
