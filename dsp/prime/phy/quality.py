"""Measures a frame: the channel from its header, and the SNR, MER, level and error rate that its record carries."""

from typing import NamedTuple

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.conventions import HEADER_PILOT_SPACING
from gridsniff.dsp.prime.phy import differential
from gridsniff.dsp.prime.phy.channel import TINY, smooth_gain
from gridsniff.dsp.prime.phy.layout import CARRIERS, HEADER_SYMBOLS
from gridsniff.dsp.prime.phy.section import HEADER_DATA_STEPS
from gridsniff.dsp.stream import Array

_HEADER_CARRIERS = HEADER_SYMBOLS * CARRIERS


class Quality(NamedTuple):
    """Plain ratios, not decibels."""

    snr: float
    mer: float
    power: float
    pre_fec_ber: float


class Fit(NamedTuple):
    points: Array
    gain: Array  # at the first symbol
    noise: float
    turn: float
    errors: Array
    snr: float


@kernel
def _header_gains(carriers: Array, points: Array) -> tuple[Array, float, bool]:
    """Both symbols' raw gains, the second turned onto the first; that turn; and whether the second was inverted."""
    raw, agreement = np.empty((HEADER_SYMBOLS, CARRIERS), np.complex64), 0j
    for k in range(CARRIERS):
        raw[0, k], raw[1, k] = carriers[0, k] * points[0, k].conjugate(), carriers[1, k] * points[1, k].conjugate()
        agreement += complex(raw[1, k]) * complex(raw[0, k]).conjugate()
    back = np.complex64(np.exp(-1j * np.angle(agreement)))
    for k in range(CARRIERS):
        raw[1, k] *= back
    inverted = agreement.real < 0  # on channels 2, 4, 6 and 8 a modem may leave every other symbol so
    return raw, float(np.angle(-agreement if inverted else agreement)), inverted


@kernel
def _fit_gain(carriers: Array, points: Array) -> tuple[bool, Array, float, float, Array, float]:
    """Whether the second symbol was inverted, and then the fields of a Fit."""
    raw, turn, inverted = _header_gains(carriers, points)
    mean, variance = np.empty(CARRIERS, np.complex64), 0.0
    for k in range(CARRIERS):
        mean[k], half = (raw[0, k] + raw[1, k]) / 2, (raw[0, k] - raw[1, k]) / 2
        variance += (half.real**2 + half.imag**2) / CARRIERS
    gain, terms = smooth_gain(mean, variance)
    errors, noise, signal = np.zeros(HEADER_SYMBOLS, np.float32), TINY, 0.0
    for k in range(CARRIERS):
        strength = gain[k].real ** 2 + gain[k].imag ** 2 + TINY
        signal += strength / CARRIERS
        for symbol in range(HEADER_SYMBOLS):
            miss = raw[symbol, k] - gain[k]
            noise += (miss.real**2 + miss.imag**2) / (_HEADER_CARRIERS - terms - 1)
            errors[symbol] += (miss.real**2 + miss.imag**2) / (strength * CARRIERS)
    return inverted, gain, noise, turn, errors, signal / noise - terms / _HEADER_CARRIERS


def _fit(carriers: Array, points: Array) -> Fit:
    inverted, gain, noise, turn, errors, snr = _fit_gain(carriers, points)
    return Fit(points * np.array([[1], [-1]], np.float32) if inverted else points, gain, noise, turn, errors, snr)


def _with_free_pilots(carriers: Array, points: Array) -> Array:
    """Choose each pilot's sign so that the channel runs on smoothly."""
    steps = differential.products(carriers * points.conj())
    across = steps[:, HEADER_PILOT_SPACING - 1 :: HEADER_PILOT_SPACING] * steps[:, HEADER_DATA_STEPS].sum().conj()
    signs = np.cumprod(np.where(across.real < 0, -1, 1), axis=1)
    result = points.copy()
    result[:, HEADER_PILOT_SPACING:] *= np.repeat(signs, HEADER_PILOT_SPACING, axis=1)[
        :, : CARRIERS - HEADER_PILOT_SPACING
    ]
    return result


def fit_header(carriers: Array, points: Array) -> Fit:
    """The pilots' sequence is unconfirmed, so a header that fits far better with other pilots gets those."""
    fit = _fit(carriers, points)
    if fit.snr < 3:
        other = _fit(carriers, _with_free_pilots(carriers, points))
        if other.snr > max(2 * fit.snr, 2.5):
            return other
    return fit


@kernel
def _signal_and_noise(gain: Array, header_noise: float, payload: Array) -> tuple[float, float]:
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
    noise = (header_noise * _HEADER_CARRIERS + payload_noise * weight) / (_HEADER_CARRIERS + weight)
    return ((mean - noise) * payload.size + shape * _HEADER_CARRIERS) / (payload.size + _HEADER_CARRIERS), noise


def measure(fit: Fit, payload: Array, payload_errors: list[float], pre_fec_ber: float) -> Quality:
    signal, noise = _signal_and_noise(fit.gain, fit.noise, payload)
    errors = fit.errors.tolist() + payload_errors
    return Quality(signal / noise, len(errors) / (sum(errors) + TINY), signal * CARRIERS, pre_fec_ber)
