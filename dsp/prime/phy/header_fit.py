"""Fits the channel to a header whose points are known. Work arrays have the shape (symbol, WIDE)."""

import cmath
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from gridsniff.dsp.jit import kernel, shared_kernel
from gridsniff.dsp.jit.functions import phasor
from gridsniff.dsp.jit.lanes import LANES, conjugate, filled, load, power, store, total
from gridsniff.dsp.prime.conventions import HEADER_PILOT_SPACING
from gridsniff.dsp.prime.phy import differential
from gridsniff.dsp.prime.phy.channel import BASIS, PADDED, TINY, WIDE, smooth_in_place
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE, SYMBOL
from gridsniff.dsp.prime.phy.section import HEADER_DATA_STEPS
from gridsniff.dsp.prime.phy.symbols import carriers_of
from gridsniff.dsp.stream import Array

_LEAKAGE, _REFIT = 0.35, 4.0  # SNR x offset^2: at which it costs 0.1 dB, and at which the fit cannot allow for it
_REACH, _CAUGHT = 3, 0.84  # so many neighbours either side hold this share of the leakage
# What a frequency error of one radian a symbol leaks into a carrier from each of its neighbours.
_LEAKS = np.array(
    [1j / SYMBOL / (np.exp(2j * np.pi * d / FFT_SIZE) - 1) if d else 0 for d in range(-_REACH, _REACH + 1)],
    np.complex64,
)


@dataclass(slots=True)
class Fit:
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
def _align(raw: Array, start: int, reference: Array) -> float:
    """Turns one symbol's raw gains onto the reference. Returns the phase that was taken out."""
    sums = filled(0j)
    for k in range(0, WIDE, LANES):
        sums += load(raw, start + k) * conjugate(load(reference, k))
    agreement = total(sums)
    phase = math.atan2(agreement.imag, agreement.real)
    back = phasor(-phase)
    for k in range(0, WIDE, LANES):
        store(raw, start + k, load(raw, start + k) * back)
    return phase


@kernel
def _frequency_error(misses: Array, gain: Array, points: Array) -> tuple[float, float]:
    """Least squares on the leakage between carriers, which only a true frequency error makes; and that leakage's power."""
    sent, along, size = np.zeros(PADDED, np.complex64), filled(0.0), filled(TINY)
    for start in range(0, len(misses) * WIDE, WIDE):
        for k in range(0, WIDE, LANES):
            store(sent, k + _REACH, load(gain, k) * load(points, start + k))
        for k in range(0, WIDE, LANES):
            leak = filled(0j)
            for n in range(2 * _REACH + 1):
                leak += load(sent, k + n) * _LEAKS[n]
            leak *= conjugate(load(points, start + k))
            along, size = along + (load(misses, start + k) * conjugate(leak)).real, size + power(leak)
    offset = np.float64(total(along)) / total(size)  # as Python will hand it back
    return offset, offset * total(along)


@shared_kernel
def fit_gain(carriers: Array, points: Array, basis: Array) -> tuple[Array, float, Array, float, Array, float]:
    """The fields of a Fit that follow its points."""
    count, gain, spread = len(carriers), np.zeros(PADDED, np.complex64), filled(0.0)
    raw, wide_points = np.zeros((count, WIDE), np.complex64), np.zeros((count, WIDE), np.complex64)
    phases, errors, noise = np.empty(count, np.float64), np.empty(count, np.float32), TINY
    for symbol in range(count):
        for run in range(0, WIDE, LANES):
            k = min(run, CARRIERS - LANES)
            sent = load(points, symbol * CARRIERS + k)
            store(wide_points, symbol * WIDE + k, sent)
            store(raw, symbol * WIDE + k, load(carriers, symbol * CARRIERS + k) * conjugate(sent))
        phases[symbol] = _align(raw, symbol * WIDE, gain) if symbol else 0.0
        for k in range(0, WIDE, LANES):  # Welford's running mean and spread
            miss = load(raw, symbol * WIDE + k) - load(gain, k)
            store(gain, k, load(gain, k) + miss / (symbol + 1))
            spread += power(miss) * (symbol / (symbol + 1))
    terms, signal = smooth_in_place(gain, total(spread) / (count * (count - 1) * CARRIERS), basis), filled(0.0)
    for symbol in range(count):
        phases[symbol] += _align(raw, symbol * WIDE, gain)
        plain = relative = filled(0.0)
        for k in range(0, WIDE, LANES):
            miss, strength = load(raw, symbol * WIDE + k) - load(gain, k), power(load(gain, k)) + TINY
            store(raw, symbol * WIDE + k, miss)
            signal, plain, relative = signal + strength, plain + power(miss), relative + power(miss) / strength
        noise, errors[symbol] = noise + total(plain), total(relative) / CARRIERS
    offset, leaked = _frequency_error(raw, gain, wide_points)
    left = max(1 - leaked / (noise * _CAUGHT), 0.3)
    for symbol in range(count):
        errors[symbol] *= left
    noise *= left / (count * CARRIERS - terms - count / 2 - 0.5)
    snr = (total(signal) / noise - terms) / (count * CARRIERS)
    return gain[:CARRIERS], noise, phases, offset, errors, snr


@shared_kernel
def refit(samples: Array, restart: Array, points: Array, basis: Array, fitted: Any) -> tuple[float, Any]:
    """The frequency error that is worth taking out, and what `fit_gain` gives without it. `fitted` is what it gave with it."""
    turn = 0.0
    for _ in range(2):
        if fitted[5] * fitted[3] ** 2 > _REFIT:
            turn += fitted[3]
            fitted = fit_gain(carriers_of(samples, SYMBOL, restart, turn), points, basis)
    gain, noise, phases, left, errors, snr = fitted
    if snr * left**2 > _LEAKAGE:
        turn, left = turn + left, 0.0
    return turn, (gain, noise, phases, left, errors, snr)


def settled(line: Fit, samples: Array, restart: Array) -> tuple[float, Fit]:
    """`refit`, for a Fit."""
    if line.snr * line.offset**2 <= _LEAKAGE:
        return 0.0, line
    fitted = line.gain, line.noise, line.phases, line.offset, line.errors, line.snr
    turn, fitted = refit(samples, restart, line.points, BASIS, fitted)
    return turn, Fit(line.points, *fitted)


def fit_header(carriers: Array, points: Array) -> Fit:
    return Fit(points, *fit_gain(carriers, points, BASIS))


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
