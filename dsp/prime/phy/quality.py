"""A frame's SNR, MER and level, and the signs of another frame under it.

The SNR comes from the second and fourth moments of the carriers' amplitudes (M2M4), beside the header's known points.
The MER is 2 / mean |z - decided|^2 over the equalised differential symbols z.
"""

import math
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.dpsk import EIGHTHS
from gridsniff.dsp.prime.phy.estimation import TINY, ChannelEstimate
from gridsniff.dsp.prime.phy.params import CARRIERS, DIFFERENTIALS, Scheme
from gridsniff.dsp.stream import Array, Fields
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
    expected, scale = np.empty(DIFFERENTIALS, np.float32), np.float32(1 / size)
    mean = square = cross = response = response_square = 0.0
    count = max(1, len(payload) * DIFFERENTIALS)
    for k in range(DIFFERENTIALS):
        expected[k] = own = (gain[k].real ** 2 + gain[k].imag ** 2) * scale - np.float32(1)
        response, response_square = response + own / DIFFERENTIALS, response_square + own * own / DIFFERENTIALS
    for symbol in range(len(payload)):
        sums = squares = products = np.float32(0)
        for k in range(DIFFERENTIALS):
            value = (payload[symbol, k].real ** 2 + payload[symbol, k].imag ** 2) * scale - np.float32(1)
            sums, squares, products = sums + value, squares + value * value, products + value * expected[k]
        mean, square, cross = (
            mean + float(sums) / count,
            square + float(squares) / count,
            cross + float(products) / count,
        )
    # The part of the spread that the channel's response explains is no noise.
    explained = (cross - mean * response) ** 2 / (response_square - response**2 + 1e-9)
    variance, mean = square - mean**2 - explained, mean + 1
    payload_noise = size * max(mean - math.sqrt(max(mean * mean - variance, 0.0)), 0.0)
    # Amplitudes show half of the noise's dimensions, and less as the noise nears the signal.
    count = len(payload) * DIFFERENTIALS
    weight = count * 0.5 / (1 + 3 * header_noise / size)
    noise = (header_noise * header_size + payload_noise * weight) / (header_size + weight)
    return ((mean * size - noise) * count + size * header_size) / (count + header_size), noise


@kernel
def _measure(
    gain: Array, header_noise: float, header_errors: Array, payload: Array, differentials: Array, decided: Array
) -> tuple[float, float, float, float, Array]:
    first = len(header_errors)
    errors, error, whole, worst = np.empty(first + len(differentials), np.float32), 0.0, TINY, 0.0
    for symbol in range(len(errors)):
        before, sums = error, np.float32(0)
        if symbol < first:
            error = header_errors[symbol]
        else:
            received, chosen = differentials[symbol - first], decided[symbol - first]
            for k in range(DIFFERENTIALS):
                miss = received[k] - EIGHTHS[chosen[k]]
                sums += miss.real**2 + miss.imag**2
            error = float(sums) / (2 * DIFFERENTIALS)  # a differential symbol has the noise of two carriers
        errors[symbol], whole, worst = error, whole + error, max(worst, min(before, error))
    signal, noise = _signal_and_noise(gain, header_noise, first * CARRIERS, payload)
    worst = worst if len(differentials) else 0.0
    return signal / noise, len(errors) / whole, signal * CARRIERS, worst * signal * CARRIERS, errors


def measure(line: ChannelEstimate, payload: Array, differentials: Array, decided: Array) -> Quality:
    """From the payload's carriers, its equalised differential symbols, and those that were decided on. Each is (symbol, n)."""
    return Quality(*_measure(line.gain, line.noise, line.errors, payload, differentials, decided))


def describe(measured: Quality, ber: float, scheme: Scheme, level_unit: str | None) -> Fields:
    """A record's `quality`. The margin is over what a textbook receiver needs."""
    usable = measured.snr if scheme.coded else min(measured.snr, measured.mer)  # a code rides out notches
    return {
        "snr_db": decibels(measured.snr),
        "mer_db": decibels(measured.mer),
        "level_db": decibels(measured.power),
        "level_unit": level_unit,
        "pre_fec_ber": millionths(ber),
        "margin_db": decibels(usable / scheme.textbook_snr),
    }
