"""Measures a frame: the channel from its header, and the SNR, MER, level and error rate that its record carries."""

import cmath
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.conventions import HEADER_PILOT_SPACING
from gridsniff.dsp.prime.phy import differential
from gridsniff.dsp.prime.phy.channel import TINY, smooth_gain
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE, SYMBOL
from gridsniff.dsp.prime.phy.section import HEADER_DATA_STEPS
from gridsniff.dsp.stream import Array

_REACH, _CAUGHT = 3, 0.84  # so many neighbours either side hold this share of the leakage
# What a frequency error of one radian a symbol leaks into a carrier from each of its neighbours.
_LEAKS = np.array(
    [1j / SYMBOL / (np.exp(2j * np.pi * d / FFT_SIZE) - 1) if d else 0 for d in range(-_REACH, _REACH + 1)],
    np.complex64,
)


class Quality(NamedTuple):
    """Plain ratios, not decibels."""

    snr: float
    mer: float
    power: float
    pre_fec_ber: float


class Fit(NamedTuple):
    points: Array
    gain: Array
    noise: float
    phases: Array  # each symbol's common phase, which says nothing of frequency: modems differ
    offset: float  # the frequency error, in radians a symbol
    errors: Array
    snr: float

    @property
    def turn(self) -> float:
        """The mean step of the common phase."""
        return cmath.phase(sum(cmath.rect(1, after - before) for before, after in pairwise(self.phases.tolist())))


@kernel
def _align(raw: Array, reference: Array) -> float:
    """Turns one symbol's raw gains onto the reference. Returns the phase that was taken out."""
    agreement = np.complex64(0)
    for k in range(CARRIERS):
        agreement += raw[k] * reference[k].conjugate()
    phase = np.arctan2(agreement.imag, agreement.real)
    back = np.complex64(complex(np.cos(phase), -np.sin(phase)))
    for k in range(CARRIERS):
        raw[k] *= back
    return float(phase)


@kernel
def _frequency_error(raw: Array, gain: Array, points: Array) -> tuple[float, float]:
    """Least squares on the leakage between carriers, which only a true frequency error makes; and that leakage's power."""
    sent, along, size = np.zeros(CARRIERS + 2 * _REACH, np.complex64), 0.0, TINY
    for symbol in range(len(raw)):
        for k in range(CARRIERS):
            sent[k + _REACH] = gain[k] * points[symbol, k]
        for k in range(CARRIERS):
            leak = np.complex64(0)
            for n in range(2 * _REACH + 1):
                leak += sent[k + n] * _LEAKS[n]
            along += ((raw[symbol, k] - gain[k]) * points[symbol, k] * leak.conjugate()).real
            size += float(leak.real**2 + leak.imag**2)
    return along / size, along * along / size


@kernel
def _fit_gain(carriers: Array, points: Array) -> tuple[Array, float, Array, float, Array, float]:
    """The fields of a Fit that follow its points."""
    count = len(carriers)
    raw, mean, phases = np.empty((count, CARRIERS), np.complex64), np.zeros(CARRIERS, np.complex64), np.zeros(count)
    for symbol in range(count):
        for k in range(CARRIERS):
            raw[symbol, k] = carriers[symbol, k] * points[symbol, k].conjugate()
        phases[symbol] = _align(raw[symbol], mean) if symbol else 0.0
        for k in range(CARRIERS):
            mean[k] += raw[symbol, k] * np.float32(1 / count)
    variance = 0.0
    for symbol in range(count):
        for k in range(CARRIERS):
            miss = raw[symbol, k] - mean[k]
            variance += miss.real**2 + miss.imag**2
    gain, terms = smooth_gain(mean, variance / (count * (count - 1) * CARRIERS))
    errors, noise, signal = np.zeros(count, np.float32), TINY, 0.0
    for symbol in range(count):
        phases[symbol] += _align(raw[symbol], gain)
        for k in range(CARRIERS):
            miss, strength = raw[symbol, k] - gain[k], gain[k].real ** 2 + gain[k].imag ** 2 + np.float32(TINY)
            signal += strength
            noise += miss.real**2 + miss.imag**2
            errors[symbol] += (miss.real**2 + miss.imag**2) / (strength * CARRIERS)
    offset, leaked = _frequency_error(raw, gain, points)
    left = max(1 - leaked / (noise * _CAUGHT), 0.3)
    for symbol in range(count):
        errors[symbol] *= left
    noise *= left / (raw.size - terms - count / 2 - 0.5)
    return gain, noise, phases, offset, errors, (signal / noise - terms) / raw.size


def fit_header(carriers: Array, points: Array) -> Fit:
    return Fit(points, *_fit_gain(carriers, points))


def with_free_pilots(carriers: Array, points: Array) -> Array:
    """Choose each pilot's sign so that the channel runs on smoothly."""
    steps = differential.products(carriers * points.conj())
    across = steps[:, HEADER_PILOT_SPACING - 1 :: HEADER_PILOT_SPACING] * steps[:, HEADER_DATA_STEPS].sum().conj()
    signs = np.cumprod(np.where(across.real < 0, -1, 1), axis=1)
    result = points.copy()
    result[:, HEADER_PILOT_SPACING:] *= np.repeat(signs, HEADER_PILOT_SPACING, axis=1)[
        :, : CARRIERS - HEADER_PILOT_SPACING
    ]
    return result


@kernel
def _signal_and_noise(gain: Array, header_noise: float, header_size: int, payload: Array) -> tuple[float, float]:
    """PSK has one amplitude, so the spread of the payload's powers gives the noise even where decisions are wrong."""
    mean = square = cross = shape = shape_square = 0.0
    count = max(1, payload.size)
    for k in range(CARRIERS):
        expected, total, squares = float(gain[k].real) ** 2 + float(gain[k].imag) ** 2, 0.0, 0.0
        for symbol in range(len(payload)):
            value = float(payload[symbol, k].real) ** 2 + float(payload[symbol, k].imag) ** 2
            total, squares = total + value, squares + value * value
        mean, square, cross = mean + total / count, square + squares / count, cross + total * expected / count
        shape, shape_square = shape + expected / CARRIERS, shape_square + expected * expected / CARRIERS
    # The part of the spread that the channel's shape explains is no noise.
    variance = square - mean**2 - (cross - mean * shape) ** 2 / (shape_square - shape**2 * (1 - 1e-9) + 1e-300)
    payload_noise = max(mean - np.sqrt(max(mean * mean - variance, 0.0)), 0.0)
    # Amplitudes show half of the noise's dimensions, and less as the noise nears the signal.
    weight = payload.size * 0.5 / (1 + 3 * header_noise / (shape + TINY))
    noise = (header_noise * header_size + payload_noise * weight) / (header_size + weight)
    return ((mean - noise) * payload.size + shape * header_size) / (payload.size + header_size), noise


def measure(fit: Fit, payload: Array, payload_errors: list[float], pre_fec_ber: float) -> Quality:
    signal, noise = _signal_and_noise(fit.gain, fit.noise, fit.points.size, payload)
    errors = fit.errors.tolist() + payload_errors
    return Quality(signal / noise, len(errors) / (sum(errors) + TINY), signal * CARRIERS, pre_fec_ber)
