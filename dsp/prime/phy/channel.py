"""Estimates of the line: each carrier's gain and each carrier's noise."""

import math

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import aligned, phasor, ramp
from gridsniff.dsp.jit.lanes import LANES, conjugate, filled, load, store, total
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE, OFFSETS
from gridsniff.dsp.stream import Array

TINY = 1e-30
WIDE = 7 * LANES  # the carriers, and zeros up to whole lanes
PADDED = WIDE + 2 * LANES  # with room to look ahead
_TERMS = 45
# Orthonormal polynomials, by term: the first n describe echoes up to about n / 2.4 samples from the main path.
BASIS = aligned(np.zeros((_TERMS, WIDE), np.float32))
BASIS[:, :CARRIERS] = np.linalg.qr(np.polynomial.legendre.legvander(OFFSETS / 48, _TERMS - 1))[0].T
_SLOPE_GRID = 1024


def spectra(windows: Array) -> Array:
    """The 97 carriers of each window of 128 samples, scaled so that their powers add up to the signal's."""
    return fft.transform(windows, fft.flat(FFT_SIZE, 1 / FFT_SIZE)).take(OFFSETS, axis=-1)


def waveforms(carriers: Array) -> Array:
    full = np.zeros((len(carriers), FFT_SIZE), np.complex64)
    full[:, OFFSETS] = carriers
    return fft.transform(full, fft.flat(FFT_SIZE), inverse=True)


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
    slope = nearest = 0.0
    for lag in (1, 6, 24):
        sums = filled(0j)
        for k in range(0, WIDE, LANES):
            sums += load(raw, k + lag) * conjugate(load(raw, k))
        turn = total(sums) * phasor(-slope * lag)
        size = math.sqrt(turn.real**2 + turn.imag**2) / (CARRIERS - lag)
        nearest = nearest or size
        if size >= 0.7 * nearest:
            slope += math.atan2(turn.imag, turn.real) / lag
    return slope


@kernel
def smooth_in_place(raw: Array, variance: float, basis: Array) -> int:
    """Fits PADDED noisy gains with as many terms of `basis` as stand clear of `variance`. Returns that count."""
    slope, turns, weights = _mean_slope(raw), np.empty(WIDE, np.complex64), np.empty(_TERMS, np.complex64)
    run, onward = ramp(0.0, slope)
    for k in range(0, WIDE, LANES):
        store(turns, k, run)
        store(raw, k, load(raw, k) * conjugate(run))
        run *= onward
    order, gain, best = 1, 0.0, -np.inf
    for n in range(_TERMS):
        sums = filled(0j)
        for k in range(0, WIDE, LANES):
            sums += load(raw, k) * load(basis, n * WIDE + k)
        weights[n] = weight = total(sums)
        gain += weight.real**2 + weight.imag**2 - 2.2 * variance
        if gain > best:
            order, best = n + 1, gain
    for k in range(0, WIDE, LANES):
        sums = filled(0j)
        for n in range(order):
            sums += load(basis, n * WIDE + k) * weights[n]
        store(raw, k, sums * load(turns, k))
    return order


def smooth_gain(raw: Array, variance: float) -> tuple[Array, int]:
    """The fit of 97 gains, and its number of terms."""
    padded = np.zeros(PADDED, np.complex64)
    padded[:CARRIERS] = raw
    return padded[:CARRIERS], smooth_in_place(padded, variance, BASIS)
