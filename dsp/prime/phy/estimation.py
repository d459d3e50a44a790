"""Channel, frequency and clock estimation. Arrays have the shape (symbol, carrier).

Carrier k of symbol s, which was sent as the point X, arrives as

    Y[s, k] = H[k] X[s, k] exp(j (phase[s] + slope[s] k)) + noise.

The gain H is the least-squares fit of a few Legendre polynomials to the header's Y / X. The frequency error comes from
the leakage between carriers. A Kalman smoother follows phase and slope through the payload.
"""

import cmath
import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gridsniff.dsp.blocks.phasors import phasor, phasors
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.phy.ofdm import cut_carriers
from gridsniff.dsp.prime.phy.params import CARRIERS, FFT_SIZE, OFFSETS, SYMBOL
from gridsniff.dsp.stream import Array

TINY = 1e-30
_TERMS = 45
# Orthonormal polynomials, by term: the first n describe echoes up to about n / 2.4 samples from the main path.
_BASIS = np.linalg.qr(np.polynomial.legendre.legvander(OFFSETS / 48, _TERMS - 1))[0].T.astype(np.float32, order="C")
_SLOPE_GRID = 1024
_LEAKAGE, _REFIT = 0.35, 4.0  # SNR x offset^2: at which it costs 0.1 dB, and at which the fit cannot allow for it
_REACH, _CAUGHT = 3, 0.84  # so many neighbours either side hold this share of the leakage
# What a frequency error of one radian a symbol leaks into a carrier from each of its neighbours.
_LEAKS = np.array(
    [1j / SYMBOL / (np.exp(2j * np.pi * d / FFT_SIZE) - 1) if d else 0 for d in range(-_REACH, _REACH + 1)],
    np.complex64,
)
_PHASE, _ROTATION, _SLOPE, _TILT = range(4)
_AT_FIRST = np.array([0.1, 0.25, 1e-5, (2 * np.pi * SYMBOL / FFT_SIZE * 100e-6) ** 2])  # variances
_WANDER = (0.012 / 134) ** 2
_ANY_PHASE = 100.0


@dataclass(slots=True)
class ChannelEstimate:
    points: Array  # of the header that it came from
    gain: Array
    noise: float
    phases: Array  # each symbol's common phase, which says nothing of frequency: modems differ
    offset: float  # the frequency error, in radians a symbol
    errors: Array
    snr: float

    @property
    def rotation(self) -> float:
        """The mean step of the common phase."""
        return cmath.phase(sum(cmath.rect(1, after - before) for before, after in pairwise(self.phases.tolist())))


def power(values: Array) -> Array:
    result: Array = values.real**2 + values.imag**2
    return result


def phase_slope(values: Array) -> float:
    """Radians a carrier of the strongest path in `values`, which may have several rows."""
    strength = power(np.fft.fft(values, _SLOPE_GRID, norm="ortho"))
    peak = int((strength.sum(axis=0) if values.ndim > 1 else strength).argmax())
    return 2 * np.pi * ((peak / _SLOPE_GRID + 0.5) % 1 - 0.5)


@kernel
def _correlation(values: Array, reference: Array) -> complex:
    real = imag = np.float32(0)
    for k in range(len(values)):
        product = values[k] * reference[k].conjugate()
        real, imag = real + product.real, imag + product.imag
    return complex(real, imag)


@kernel
def _mean_slope(raw: Array) -> float:
    """Neighbours give the slope with no ambiguity, and carriers further apart refine it where they agree."""
    slope = nearest = 0.0
    for lag in (1, 6, 24):
        rotation = _correlation(raw[lag:], raw) * phasor(-slope * lag)
        size = math.sqrt(rotation.real**2 + rotation.imag**2) / (CARRIERS - lag)
        nearest = nearest or size
        if size >= 0.7 * nearest:
            slope += math.atan2(rotation.imag, rotation.real) / lag
    return slope


@kernel
def smooth_gain(raw: Array, variance: float) -> tuple[Array, int]:
    """Fits noisy gains with as many polynomials as stand clear of `variance`. Returns the fit and that count."""
    gain, weights = phasors(0.0, _mean_slope(raw), CARRIERS), np.empty(_TERMS, np.complex64)
    real, imag = np.empty(CARRIERS, np.float32), np.empty(CARRIERS, np.float32)
    for k in range(CARRIERS):
        level = raw[k] * gain[k].conjugate()
        real[k], imag[k] = level.real, level.imag
    order, explained, best = 1, 0.0, -np.inf
    for n in range(_TERMS):
        along = across = np.float32(0)
        for k in range(CARRIERS):
            along, across = along + real[k] * _BASIS[n, k], across + imag[k] * _BASIS[n, k]
        weights[n], explained = complex(along, across), explained + float(along**2 + across**2) - 2.2 * variance
        if explained > best:
            order, best = n + 1, explained
    real[:] = imag[:] = 0
    for n in range(order):
        for k in range(CARRIERS):
            real[k] += _BASIS[n, k] * weights[n].real
            imag[k] += _BASIS[n, k] * weights[n].imag
    for k in range(CARRIERS):
        gain[k] *= np.complex64(complex(real[k], imag[k]))
    return gain, order


@kernel
def _align(raw: Array, reference: Array) -> float:
    """Rotates one symbol's raw gains onto the reference. Returns the phase that was taken out."""
    agreement = _correlation(raw, reference)
    phase = math.atan2(agreement.imag, agreement.real)
    back = np.complex64(phasor(-phase))
    for k in range(CARRIERS):
        raw[k] *= back
    return phase


@kernel
def _frequency_error(residuals: Array, gain: Array, points: Array) -> tuple[float, float]:
    """Least squares on the leakage between carriers, which only a true frequency error makes; and its power."""
    sent, along, size = np.zeros(CARRIERS + 2 * _REACH, np.complex64), np.float32(0), np.float32(TINY)
    for symbol in range(len(residuals)):
        for k in range(CARRIERS):
            sent[k + _REACH] = gain[k] * points[symbol, k]
        for k in range(CARRIERS):
            leak = np.complex64(0)
            for n in range(2 * _REACH + 1):
                leak += sent[k + n] * _LEAKS[n]
            along += (residuals[symbol, k] * points[symbol, k] * leak.conjugate()).real
            size += leak.real**2 + leak.imag**2
    offset = float(along) / float(size)
    return offset, offset * float(along)


@kernel
def _fit(carriers: Array, points: Array) -> tuple[Array, float, Array, float, Array, float]:
    """The fields of a ChannelEstimate that follow its points."""
    count, mean, spread = len(carriers), np.zeros(CARRIERS, np.complex64), np.float32(0)
    raw, phases, errors = np.empty((count, CARRIERS), np.complex64), np.zeros(count), np.empty(count, np.float32)
    for symbol in range(count):
        for k in range(CARRIERS):
            raw[symbol, k] = carriers[symbol, k] * points[symbol, k].conjugate()
        phases[symbol] = _align(raw[symbol], mean) if symbol else 0.0
        share = np.float32(1 / (symbol + 1))
        for k in range(CARRIERS):  # Welford's running mean and spread
            miss = raw[symbol, k] - mean[k]
            mean[k] += miss * share
            spread += (miss.real**2 + miss.imag**2) * (np.float32(1) - share)
    (gain, terms), noise, signal = (
        smooth_gain(mean, float(spread) / (count * (count - 1) * CARRIERS)),
        TINY,
        np.float32(0),
    )
    for symbol in range(count):
        phases[symbol] += _align(raw[symbol], gain)
        plain = relative = np.float32(0)
        for k in range(CARRIERS):
            raw[symbol, k] = miss = raw[symbol, k] - gain[k]
            error, strength = miss.real**2 + miss.imag**2, gain[k].real ** 2 + gain[k].imag ** 2 + np.float32(TINY)
            signal, plain, relative = signal + strength, plain + error, relative + error / strength
        noise, errors[symbol] = noise + float(plain), relative / CARRIERS
    offset, leaked = _frequency_error(raw, gain, points)
    left = max(1 - leaked / (noise * _CAUGHT), 0.3)
    for symbol in range(count):
        errors[symbol] *= left
    noise *= left / (count * CARRIERS - terms - count / 2 - 0.5)
    return gain, noise, phases, offset, errors, (float(signal) / noise - terms) / (count * CARRIERS)


def estimate_channel(carriers: Array, points: Array) -> ChannelEstimate:
    """From a header whose points are known."""
    return ChannelEstimate(points, *_fit(carriers, points))


def correct_frequency(line: ChannelEstimate, samples: Array, phase_correction: Array) -> tuple[float, ChannelEstimate]:
    """The frequency error that is worth taking out of the header's samples, and the estimate without it."""
    offset = 0.0
    for _ in range(2):
        if line.snr * line.offset**2 <= _REFIT:
            break
        offset += line.offset
        line = estimate_channel(cut_carriers(samples, phase_correction, offset), line.points)
    if line.snr * line.offset**2 > _LEAKAGE:
        offset, line.offset = offset + line.offset, 0.0
    return offset, line


@kernel
def _kalman_smoother(
    measured: Array, variances: Array, total: int, rotation: float, center_bin: float, jump: float
) -> Array:
    """Kalman filter and Durbin-Koopman smoother. In and out: (symbol, 2), a phase and a slope; it predicts to `total`."""
    state, covariance = np.zeros(4, np.float64), np.zeros((4, 4), np.float64)
    states, covariances = np.empty((total, 4), np.float64), np.empty((total, 4, 4), np.float64)
    gains, innovations = np.zeros((total, 2, 4), np.float64), np.zeros((total, 2), np.float64)
    state[_ROTATION] = rotation
    for i in range(4):
        covariance[i, i] = _AT_FIRST[i]
    covariance[_PHASE, _PHASE] += jump
    for t in range(total):
        for i in range(4):
            states[t, i] = state[i]
            for j in range(4):
                covariances[t, i, j] = covariance[i, j]
        for which in range(2 if t < len(measured) else 0):
            seen = 2 * which
            innovation_variance = covariance[seen, seen] + variances[t, which]
            innovations[t, which] = (measured[t, which] - state[seen]) / innovation_variance
            for i in range(4):
                gains[t, which, i] = covariance[i, seen] / innovation_variance
            for i in range(4):
                state[i] += gains[t, which, i] * innovation_variance * innovations[t, which]
                for j in range(4):
                    covariance[i, j] -= gains[t, which, i] * gains[t, which, j] * innovation_variance
        for moved in (_PHASE, _SLOPE):
            state[moved] += state[moved + 1]
            for i in range(4):
                covariance[moved, i] += covariance[moved + 1, i]
            for i in range(4):
                covariance[i, moved] += covariance[i, moved + 1]
        covariance[_PHASE, _PHASE] += center_bin * center_bin * _WANDER + jump
        covariance[_PHASE, _SLOPE] += center_bin * _WANDER
        covariance[_SLOPE, _PHASE] += center_bin * _WANDER
        covariance[_SLOPE, _SLOPE] += _WANDER
    fitted, back = np.empty((total, 2), np.float64), np.zeros(4, np.float64)
    for t in range(total - 1, -1, -1):
        back[_ROTATION] += back[_PHASE]
        back[_TILT] += back[_SLOPE]
        for which in range(1, -1, -1):
            pull = innovations[t, which]
            for i in range(4):
                pull -= gains[t, which, i] * back[i]
            back[2 * which] += pull
        for which in range(2):
            fitted[t, which] = states[t, 2 * which]
            for i in range(4):
                fitted[t, which] += covariances[t, 2 * which, i] * back[i]
    return fitted


@kernel
def _rotations(course: Array) -> Array:
    rotations = np.empty((len(course), CARRIERS), np.complex64)
    for t in range(len(course)):
        row = phasors(course[t, 0] - course[t, 1] * (CARRIERS // 2), course[t, 1], CARRIERS)
        for k in range(CARRIERS):
            rotations[t, k] = row[k]
    return rotations


@kernel
def _newton_step(course: Array, matched: Array, points: Array, gain: Array, noise: Array) -> tuple[Array, Array]:
    """Where each symbol's log-likelihood peaks by phase and by slope, and the variance of that."""
    measured, variances = np.empty((len(matched), 2), np.float64), np.empty((len(matched), 2), np.float64)
    for t in range(len(matched)):
        known = pull = tilt = np.float32(0)
        information = leverage = np.float32(1e-6)
        for k in range(CARRIERS):
            known += points[t, k].real ** 2 + points[t, k].imag ** 2
        for k in range(CARRIERS):
            own = np.float32(2) * (matched[t, k].imag * points[t, k].real - matched[t, k].real * points[t, k].imag)
            sure = np.float32(2) * (gain[k].real ** 2 + gain[k].imag ** 2) / noise[t, k]
            # Where the data is in doubt, the pulls' own spread tells how little they say.
            certainty = sure if known > 0.95 * CARRIERS else min(own * own, np.float32(3) * sure)
            offset = np.float32(k - CARRIERS // 2)
            pull, tilt = pull + own, tilt + own * offset
            information, leverage = information + certainty, leverage + certainty * offset * offset
        measured[t, 0], measured[t, 1] = course[t, 0] + pull / information, course[t, 1] + tilt / leverage
        variances[t, 0], variances[t, 1] = 1 / information, 1 / leverage
    return measured, variances


class Drift:
    """Each symbol's common phase and phase slope through a frame.

    A clock error tilts the slope at a steady rate. The common phase steps steadily too, unless the modem gives each
    symbol a phase of its own. Timing also wanders a little, as at the joins between scopes, which moves both together.
    """

    def __init__(self, symbols: int, center_bin: int, rotation: float | None) -> None:
        """`rotation` is about the common phase's steady step; None if each symbol's phase is its own."""
        self._center_bin, self._rotation, self.is_steady = float(center_bin), rotation or 0.0, rotation is not None
        self._course = np.zeros((symbols, 2))
        self._course[:, 0] = self._rotation * np.arange(symbols)
        self.rotations = _rotations(self._course)

    def rotate_by(self, first: int, phases: Array) -> None:
        self._course[first : first + len(phases), 0] += phases
        self.rotations = _rotations(self._course)

    def update(self, matched: Array, points: Array, gain: Array, noise: Array) -> None:
        """From the first symbols: their matched carriers, their expected points, and the line that those were matched to."""
        measured, variances = _newton_step(self._course, matched, points, gain, noise)
        jump = 0.0 if self.is_steady else _ANY_PHASE
        self._course = _kalman_smoother(measured, variances, len(self._course), self._rotation, self._center_bin, jump)
        self.rotations = _rotations(self._course)
