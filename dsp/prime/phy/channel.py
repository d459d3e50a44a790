"""Estimates of the line: each carrier's gain and each carrier's noise."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE, OFFSETS
from gridsniff.dsp.stream import Array

TINY = 1e-30
# Orthonormal polynomials: the first n describe echoes up to about n / 2.4 samples from the main path.
_BASIS = np.ascontiguousarray(np.linalg.qr(np.polynomial.legendre.legvander(OFFSETS / 48, 44))[0].T, np.float32)
_SLOPE_GRID = 1024


def spectra(windows: Array) -> Array:
    """The 97 carriers of each window of 128 samples, scaled so that their powers add up to the signal's."""
    carriers: Array = np.fft.fft(windows, norm="forward").take(OFFSETS, axis=-1)
    return carriers


def waveforms(carriers: Array) -> Array:
    full = np.zeros((len(carriers), FFT_SIZE), np.complex64)
    full[:, OFFSETS] = carriers * np.float32(FFT_SIZE)
    windows: Array = np.fft.ifft(full)
    return windows


def power(values: Array) -> Array:
    result: Array = values.real**2 + values.imag**2
    return result


def phase_slope(values: Array) -> float:
    """Radians a carrier of the strongest path in `values`, which may have several rows."""
    strength = power(np.fft.fft(values, _SLOPE_GRID, norm="ortho"))
    peak = int((strength.sum(axis=0) if values.ndim > 1 else strength).argmax())
    return 2 * np.pi * ((peak / _SLOPE_GRID + 0.5) % 1 - 0.5)


@kernel
def _mean_slope(raw: Array) -> float:
    """Neighbours give the slope with no ambiguity, and carriers further apart refine it where they agree."""
    slope = first = 0.0
    for lag in (1, 6, 24):
        total = 0j
        for k in range(CARRIERS - lag):
            total += raw[k + lag] * raw[k].conjugate()
        total *= np.exp(-1j * slope * lag) / (CARRIERS - lag)
        first = first or abs(total)
        if abs(total) >= 0.7 * first:
            slope += np.angle(total) / lag
    return slope


@kernel
def smooth_gain(raw: Array, variance: float) -> tuple[Array, int]:
    """Fit noisy per-carrier gains with as many terms as stand clear of `variance`. Returns the fit and that count."""
    slope, basis = _mean_slope(raw), _BASIS
    ramp = np.empty(CARRIERS, np.complex64)
    level = np.empty(CARRIERS, np.complex64)
    turn, step = 1 + 0j, complex(np.cos(slope), np.sin(slope))
    for k in range(CARRIERS):
        ramp[k], level[k] = turn, raw[k] * turn.conjugate()
        turn *= step
    weights = np.zeros(len(basis), np.complex64)
    order, gain, best = 1, 0.0, -np.inf
    for n in range(len(basis)):
        real = imag = np.float32(0)
        for k in range(CARRIERS):
            real += basis[n, k] * level[k].real
            imag += basis[n, k] * level[k].imag
        weights[n] = complex(real, imag)
        gain += float(real * real + imag * imag) - 2.2 * variance
        if gain > best:
            order, best = n + 1, gain
    fitted = np.zeros(CARRIERS, np.complex64)
    for n in range(order):
        for k in range(CARRIERS):
            fitted[k] += weights[n] * basis[n, k]
    for k in range(CARRIERS):
        fitted[k] *= ramp[k]
    return fitted, order
