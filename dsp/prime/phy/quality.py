"""Measures a frame: the channel from its header, and the SNR, MER, level and error rate that its record carries."""

from dataclasses import dataclass, replace

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.conventions import HEADER_PILOT_SPACING
from gridsniff.dsp.prime.phy import channel, differential
from gridsniff.dsp.prime.phy.header import BITS
from gridsniff.dsp.prime.phy.layout import CARRIERS, HEADER_SYMBOLS
from gridsniff.dsp.prime.phy.section import HEADER_DATA_STEPS
from gridsniff.dsp.stream import Array

_HEADER_CARRIERS = HEADER_SYMBOLS * CARRIERS


@dataclass(frozen=True)
class Quality:
    """Plain ratios, not decibels."""

    snr: float
    mer: float
    power: float
    pre_fec_ber: float

    def with_bit_errors(self, in_header: int, in_payload: int | None, payload_bits: int) -> "Quality":
        """An uncoded payload corrects nothing, so then the header alone is counted."""
        if in_payload is None:
            return replace(self, pre_fec_ber=in_header / (2 * BITS))
        return replace(self, pre_fec_ber=(in_header + in_payload) / (2 * BITS + payload_bits))


@dataclass(frozen=True)
class Fit:
    points: Array
    gain: Array  # at the first symbol
    noise: float
    turn: float
    errors: Array
    snr: float


def _fit(carriers: Array, points: Array) -> Fit:
    raw = carriers * points.conj()
    agreement = complex(np.vdot(raw[0], raw[1]))
    if agreement.real < 0:  # on channels 2, 4, 6 and 8 a modem may leave every other symbol inverted
        agreement = -agreement
        points = points * np.array([[1], [-1]], np.float32)
        raw[1] *= -1
    turn = float(np.angle(agreement))
    raw[1] *= np.complex64(np.exp(-1j * turn))
    difference = raw[0] - raw[1]
    gain, terms = channel.smooth_gain(
        (raw[0] + raw[1]) / 2, float(np.vdot(difference, difference).real) / (4 * CARRIERS)
    )
    spread, strength = channel.power(raw - gain), channel.power(gain)
    noise = float(spread.sum()) / (_HEADER_CARRIERS - terms - 1) + channel.TINY
    signal = float(strength.mean()) - noise * terms / _HEADER_CARRIERS
    return Fit(points, gain, noise, turn, (spread / (strength + channel.TINY)).mean(axis=1), signal / noise)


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
def _power_moments(carriers: Array, strength: Array) -> tuple[float, float]:
    """The carriers' mean power, and its variance about the channel's shape."""
    total = cross = square = shape = shape_square = 0.0
    for symbol in range(len(carriers)):
        for k in range(CARRIERS):
            value, expected = (
                float(carriers[symbol, k].real) ** 2 + float(carriers[symbol, k].imag) ** 2,
                float(strength[k]),
            )
            total, square, cross = total + value, square + value * value, cross + value * expected
            shape, shape_square = shape + expected, shape_square + expected * expected
    count = carriers.size
    mean, shape = total / count, shape / count
    covariance, shape_variance = cross / count - mean * shape, shape_square / count - shape * shape
    return mean, square / count - mean * mean - covariance**2 / (shape_variance + 1e-9 * shape * shape + 1e-300)


def of_header(gain: Array, noise: float, errors: Array, bit_errors: int) -> Quality:
    signal = float(channel.power(gain).mean())
    return Quality(
        signal / noise, 1 / (float(errors.mean()) + channel.TINY), signal * CARRIERS, bit_errors / (2 * BITS)
    )


def of_frame(gain: Array, header_noise: float, payload: Array, errors: Array) -> Quality:
    """PSK has one amplitude, so the spread of the payload's powers gives the noise even where decisions are wrong."""
    strength = channel.power(gain)
    mean, variance = _power_moments(payload, strength)
    payload_noise = max(mean - max(mean * mean - variance, 0) ** 0.5, 0)
    # Amplitudes show half of the noise's dimensions, and less as the noise nears the signal.
    weight = payload.size * 0.5 / (1 + 3 * header_noise / (float(strength.mean()) + channel.TINY))
    noise = (header_noise * _HEADER_CARRIERS + payload_noise * weight) / (_HEADER_CARRIERS + weight)
    signal = ((mean - noise) * payload.size + float(strength.sum()) * HEADER_SYMBOLS) / (
        payload.size + _HEADER_CARRIERS
    )
    return Quality(signal / noise, 1 / (float(errors.mean()) + channel.TINY), signal * CARRIERS, 0.0)
