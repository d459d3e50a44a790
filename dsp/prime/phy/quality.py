"""Measures a frame: the SNR, MER and level that its record carries, and signs of another frame under it."""

import math
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.jit import kernel, shared_kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, power, total
from gridsniff.dsp.line.phase_steps import EIGHTHS
from gridsniff.dsp.prime.phy.channel import TINY
from gridsniff.dsp.prime.phy.header_fit import Fit
from gridsniff.dsp.prime.phy.layout import CARRIERS, STEPS, Scheme
from gridsniff.dsp.stream import Array
from gridsniff.dsp.units import decibels, millionths


@dataclass(slots=True)
class Quality:
    """Plain ratios, not decibels."""

    snr: float
    mer: float
    power: float
    disturbance: float  # the worst error in two symbols running, as a power in the band
    errors: Array  # each symbol's mean squared error on one carrier, the header's first


@kernel
def _signal_and_noise(gain: Array, header_noise: float, header_size: int, payload: Array) -> tuple[float, float]:
    """PSK has one amplitude, so the spread of the payload's powers gives the noise even where decisions are wrong."""
    size = TINY
    for k in range(CARRIERS):
        size += (gain[k].real ** 2 + gain[k].imag ** 2) / CARRIERS
    # In units of `size`, and about it, so that float32 holds the small differences.
    mean = square = cross = shape = shape_square = 0.0
    count = max(1, len(payload) * STEPS)
    for k in range(0, STEPS, LANES):
        expected, sums, squares = power(load(gain, k)) / size - 1.0, filled(0.0), filled(0.0)
        for symbol in range(len(payload)):
            value = power(load(payload, symbol * CARRIERS + k)) / size - 1.0
            sums, squares = sums + value, squares + value * value
        mean, square, cross = (
            mean + total(sums) / count,
            square + total(squares) / count,
            cross + total(sums * expected) / count,
        )
        shape, shape_square = shape + total(expected) / STEPS, shape_square + total(expected * expected) / STEPS
    # The part of the spread that the channel's shape explains is no noise.
    variance, mean = square - mean**2 - (cross - mean * shape) ** 2 / (shape_square - shape**2 + 1e-9), mean + 1
    payload_noise = size * max(mean - math.sqrt(max(mean * mean - variance, 0.0)), 0.0)
    # Amplitudes show half of the noise's dimensions, and less as the noise nears the signal.
    count = len(payload) * STEPS
    weight = count * 0.5 / (1 + 3 * header_noise / size)
    noise = (header_noise * header_size + payload_noise * weight) / (header_size + weight)
    return ((mean * size - noise) * count + size * header_size) / (count + header_size), noise


@shared_kernel
def measure_symbols(
    gain: Array, header_noise: float, header_errors: Array, payload: Array, steps: Array, decided: Array
) -> tuple[float, float, float, float, Array]:
    first = len(header_errors)
    errors, ideal = np.empty(first + len(steps), np.float32), np.empty(STEPS, np.complex64)
    error, whole, worst = 0.0, TINY, 0.0
    for symbol in range(len(errors)):
        before, sums = error, filled(0.0)
        if symbol < first:
            error = header_errors[symbol]
        else:
            for k in range(STEPS):
                ideal[k] = EIGHTHS[decided[symbol - first, k]]
            for k in range(0, STEPS, LANES):
                sums += power(load(steps, (symbol - first) * STEPS + k) - load(ideal, k))
            error = total(sums) / (2 * STEPS)  # a step has the noise of two carriers
        errors[symbol], whole, worst = error, whole + error, max(worst, min(before, error))
    signal, noise = _signal_and_noise(gain, header_noise, first * CARRIERS, payload)
    worst = worst if len(steps) else 0.0
    return signal / noise, len(errors) / whole, signal * CARRIERS, worst * signal * CARRIERS, errors


def measure(fit: Fit, payload: Array, steps: Array, decided: Array) -> Quality:
    """From the payload's carriers, its equalised steps, and the steps that were decided on. Each is (symbol, n)."""
    return Quality(*measure_symbols(fit.gain, fit.noise, fit.errors, payload, steps, decided))


def published(measured: Quality, ber: float, scheme: Scheme) -> tuple[float | None, ...]:
    """SNR, MER and level in dB; the error rate; and the margin in dB over what a textbook receiver needs."""
    usable = measured.snr if scheme.coded else min(measured.snr, measured.mer)  # a code rides out notches
    in_db = (decibels(ratio) for ratio in (measured.snr, measured.mer, measured.power))
    return *in_db, millionths(ber), decibels(usable / scheme.textbook_snr)
