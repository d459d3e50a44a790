"""Finds the delay between two real signals to a small part of a sample, by their cross-spectrum.

Both go through one complex transform, and the correlation at whole and at half samples comes back through another.
"""

import math

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.phasors import phasor
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

FADED = 48  # samples at each end, since a tone that is cut off sharply spreads over every bin
_FADE = (np.sin(np.linspace(0, np.pi / 2, FADED)) ** 2).astype(np.float32)
_CLEARANCE = 1.6  # of the peak over the next highest


@kernel
def _faded(first: Array, second: Array, size: int) -> Array:
    both = np.zeros(size, np.complex64)
    for samples, unit in ((first, np.complex64(1)), (second, np.complex64(1j))):
        for n in range(len(samples)):
            both[n] += unit * (samples[n] * _FADE[min(n, FADED - 1)] * _FADE[min(len(samples) - 1 - n, FADED - 1)])
    return both


@kernel
def _cross(spectrum: Array) -> Array:
    """The cross-spectrum's lower half, with its strongest bins held down: a tone would match at every cycle.

    `spectrum` becomes that of the correlation, whose imaginary part lies half a sample on.
    """
    size, half = len(spectrum), len(spectrum) // 2
    cross, strengths = np.zeros(half, np.complex64), np.zeros(half, np.float32)
    for k in range(1, half):
        own, mirror = spectrum[k], spectrum[size - k].conjugate()
        cross[k] = (own + mirror) * (own - mirror).conjugate() * np.complex64(1j)
        strengths[k] = math.sqrt(float(cross[k].real) ** 2 + float(cross[k].imag) ** 2)
    limit = np.float32(np.inf)
    for _ in range(3):
        whole = np.float32(1e-30)
        for k in range(half):
            whole += min(strengths[k], limit)
        limit = np.float32(8 * whole / half)
    spectrum[0] = spectrum[half] = 0
    later, step = 1 + 0j, phasor(math.pi / size)
    for k in range(1, half):
        cross[k] *= np.float32(1) / max(strengths[k], limit)
        later *= step
        spectrum[k], spectrum[size - k] = cross[k] * (1 + 1j * later), (cross[k] * (1 - 1j * later)).conjugate()
    return cross


@kernel
def _peak(scores: Array, cross: Array, lowest: int, highest: int, lobe: int) -> float:
    """`scores` are at half samples, and wrap. NaN unless one stands out."""
    mask, peak, rival = len(scores) - 1, 2 * lowest, 0.0
    for n in range(2 * lowest, 2 * highest):
        peak = n if scores[n & mask] > scores[peak & mask] else peak
    for n in range(2 * lowest, 2 * highest):
        rival = rival if -2 * lobe <= n - peak < 2 * lobe else max(rival, abs(scores[n & mask]))
    # At either end it may be the slope of something beyond the range.
    if not 2 * lowest + 4 * lobe < peak < 2 * highest - 4 * lobe or scores[peak & mask] <= _CLEARANCE * rival:
        return np.nan
    lag, omega = peak / 2, math.pi / len(cross)
    for _ in range(2):  # Newton's method on the band-limited correlation
        turn, step, slope, curve = 1 + 0j, phasor(omega * lag), 0.0, 0.0
        for k in range(len(cross)):
            turned, turn = cross[k] * turn, turn * step
            slope, curve = slope + turned.imag * k, curve + turned.real * k * k
        lag -= slope / (curve * omega)
    return lag if abs(lag - peak / 2) < 1 else np.nan


def find_lag(first: Array, second: Array, lowest: int, highest: int, lobe: int) -> float | None:
    """The lag in a range at which first[n + lag] is second[n]; None unless it stands out from those over `lobe` away."""
    longest = max(len(first) - lowest, len(second) + highest, len(first), len(second), 64)
    window = fft.flat(1 << (longest - 1).bit_length())
    spectrum = fft.transform(_faded(first, second, len(window)), window)
    cross = _cross(spectrum)
    lag = _peak(fft.transform(spectrum, window, inverse=True).view(np.float32), cross, lowest, highest, lobe)
    return None if math.isnan(lag) else lag


@kernel
def likeness(first: Array, second: Array, lag: float) -> tuple[int, float, float, float]:
    """At a lag: the samples in common, their correlation coefficient, their centre in `second`, and the ratio of sizes."""
    whole, both, between_power, moment = math.floor(lag), 0.0, 0.0, 0.0
    start, end, first_power, second_power = max(0, -whole), min(len(first) - 1 - whole, len(second)), 1e-60, 1e-60
    for n in range(start, end):
        own, other = float(first[n + whole]), float(second[n])
        between = own + (first[n + whole + 1] - own) * (lag - whole)
        both, between_power, moment = (
            both + between * other,
            between_power + between * between,
            moment + other * other * n,
        )
        first_power, second_power = first_power + own * own, second_power + other * other
    coefficient = both / math.sqrt(between_power * second_power + 1e-120)
    return end - start, coefficient, moment / second_power, math.sqrt(first_power / second_power)
