"""Detection. Arrays have the shape (symbol, carrier), and LLRs are flat.

Differential detection takes z[s, k] = Y[s, k + 1] conj(Y[s, k]), weighted by one over the two carriers' noise.
Coherent detection matches Y conj(H) / N along the phase trellis, decodes, and feeds the result to the next pass, in which
the channel, the drift and the noise are estimated again. It gains about 2 dB, at many times the cost.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from gridsniff.dsp.blocks.phasors import phasor
from gridsniff.dsp.blocks.tones import without_sinusoids
from gridsniff.dsp.coding import bcjr
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line import trellis
from gridsniff.dsp.line.carriers import smooth_noise
from gridsniff.dsp.line.combining import combined_residual
from gridsniff.dsp.line.dpsk import demap
from gridsniff.dsp.prime.phy import ofdm
from gridsniff.dsp.prime.phy.estimation import Drift, smooth_gain
from gridsniff.dsp.prime.phy.fec import CodingChain
from gridsniff.dsp.prime.phy.params import CARRIERS, DIFFERENTIALS, SYMBOL
from gridsniff.dsp.stream import Array

_TRACKING_GAIN = 0.08
_DAMPING = 0.65  # of the code's extrinsic LLRs; in full, a symbol's early mistakes feed on themselves
_LOUD = 1.3  # times the usual noise, in one symbol
_ANCHOR = 10.0  # what a pilot adds to its matched carrier
_TONE_PASS = 1  # by then the frame is known well enough to be taken away
_LOCAL_REACH, _UNEVEN = 10, 1.5  # carriers either side; even noise gives 0.8
_IDLE_READINGS = 6.0  # what the idle line's noise profile counts for beside the frame's own symbols


def products(carriers: Array) -> Array:
    result: Array = carriers[..., 1:] * carriers[..., :-1].conj()
    return result


@kernel
def _scale(row: Array) -> np.float32:
    """One over the mean power, which keeps the squares of differential symbols within float32."""
    total = np.float32(1e-35)
    for k in range(DIFFERENTIALS):
        total += row[k].real ** 2 + row[k].imag ** 2
    return np.float32(DIFFERENTIALS) / total


@kernel
def detect_header(carriers: Array, noise_profile: Array) -> tuple[complex, Array]:
    """The factor that takes slope and level out of the differential symbols, and their LLRs.

    Squaring removes DBPSK's data, which leaves twice the slope.
    """
    count, scale = len(carriers), _scale(carriers[0])
    weighted, llrs = np.empty((count, DIFFERENTIALS), np.complex64), np.empty(count * DIFFERENTIALS, np.float32)
    real, imag, size = np.float32(0), np.float32(0), np.float32(1e-30)
    for symbol in range(count):
        for k in range(DIFFERENTIALS):
            z = carriers[symbol, k + 1] * carriers[symbol, k].conjugate() * scale
            weighted[symbol, k] = own = z * (np.float32(1) / (noise_profile[k] + noise_profile[k + 1]))
            real, imag, size = real + (own * own).real, imag + (own * own).imag, size + z.real**2 + z.imag**2
    factor = np.complex64(phasor(-math.atan2(imag, real) / 2) / math.sqrt(size / (count * DIFFERENTIALS)))
    for symbol in range(count):
        for k in range(DIFFERENTIALS):
            llrs[symbol * DIFFERENTIALS + k] = (weighted[symbol, k] * factor).real
    return complex(factor * scale), llrs


@kernel
def detect_payload(
    carriers: Array, gain: Array, phases_of: Array, noise_profile: Array, bits: int
) -> tuple[Array, Array]:
    """The differential symbols over the size that `gain` leads each to have, and their LLRs.

    The phases of `phases_of` are taken out, and then the slope that remains, which is followed from symbol to symbol.
    """
    count, scale, other_scale = len(carriers), _scale(gain), _scale(phases_of)
    equaliser, weights = np.empty(DIFFERENTIALS, np.complex64), np.empty(DIFFERENTIALS, np.float32)
    for k in range(DIFFERENTIALS):
        own, rotation = (
            gain[k + 1] * gain[k].conjugate() * scale,
            phases_of[k] * phases_of[k + 1].conjugate() * other_scale,
        )
        size = np.sqrt(own.real**2 + own.imag**2) + np.float32(1e-15)
        equaliser[k] = rotation * (
            np.float32(1) / (np.sqrt(rotation.real**2 + rotation.imag**2) + np.float32(1e-15)) / size
        )
        weights[k] = size / (noise_profile[k] + noise_profile[k + 1])
    differentials, weighted = np.empty((count, DIFFERENTIALS), np.complex64), np.empty(DIFFERENTIALS, np.complex64)
    llrs, slope = np.empty(count * DIFFERENTIALS * bits, np.float32), 0.0
    for symbol in range(count):
        back = np.complex64(phasor(-slope) * scale)
        for k in range(DIFFERENTIALS):
            z = carriers[symbol, k + 1] * carriers[symbol, k].conjugate() * back * equaliser[k]
            differentials[symbol, k], weighted[k] = z, z * weights[k]
        agreement = demap(weighted, bits, llrs, symbol * DIFFERENTIALS)
        slope += _TRACKING_GAIN * agreement.imag / agreement.real
    return differentials, llrs


@kernel
def _match(carriers: Array, gain: Array, rotations: Array, noise: Array) -> Array:
    matched = np.empty(carriers.shape, np.complex64)
    for symbol in range(len(carriers)):
        for k in range(CARRIERS):
            scale = np.float32(1) / noise[symbol, k]
            matched[symbol, k] = carriers[symbol, k] * (gain[k] * rotations[symbol, k]).conjugate() * scale
    return matched


@kernel
def _raw_gain(carriers: Array, sent: Array, gain: Array, noise: Array) -> tuple[Array, float]:
    """Each carrier's mean of Y conj(X), and the median of their variances."""
    raw, variances = np.zeros(CARRIERS, np.complex64), np.zeros(CARRIERS, np.float32)
    share = np.float32(1 / len(carriers))
    for symbol in range(len(carriers)):
        for k in range(CARRIERS):
            raw[k] += carriers[symbol, k] * sent[symbol, k].conjugate() * share
            variances[k] += noise[symbol, k] * share * share
    usual = np.float32(0)
    for k in range(CARRIERS):
        below = 0
        for other in range(CARRIERS):
            below += variances[other] < variances[k]
        usual = max(usual, variances[k]) if below <= CARRIERS // 2 else usual
    for k in range(CARRIERS):  # a carrier under a tone must not bend the fit
        raw[k] = gain[k] + (raw[k] - gain[k]) * min(np.float32(1), np.float32(3) * usual / variances[k])
    return raw, float(usual)


@kernel
def _prior_variance(gain: np.complex64, point: np.complex64) -> np.float32:
    return (gain.real**2 + gain.imag**2) * max(np.float32(1) - point.real**2 - point.imag**2, np.float32(0))


@kernel
def _uncertainty(gain: Array, points: Array, noise: Array) -> Array:
    """Each symbol's sum of prior variances over the noise."""
    uncertainty = np.empty(len(points), np.float32)
    for symbol in range(len(points)):
        total = np.float32(0)
        for k in range(CARRIERS):
            total += _prior_variance(gain[k], points[symbol, k]) / noise[symbol, k]
        uncertainty[symbol] = total
    return uncertainty


@kernel
def _spread(errors: Array, gain: Array, points: Array, noise_profile: Array) -> tuple[Array, Array]:
    """Each carrier's squared error in each symbol, with its point's prior variance added; and its noise over all symbols."""
    spread, by_carrier, whole = np.empty(errors.shape, np.float32), np.zeros(CARRIERS, np.float32), np.float32(0)
    for symbol in range(len(errors)):
        for k in range(CARRIERS):
            error = errors[symbol, k]
            spread[symbol, k] = own = error.real**2 + error.imag**2 + _prior_variance(gain[k], points[symbol, k])
            by_carrier[k], whole = by_carrier[k] + own, whole + own
    for k in range(CARRIERS):
        idle = _IDLE_READINGS * whole / spread.size * noise_profile[k]
        by_carrier[k] = (by_carrier[k] + idle) / (len(errors) + _IDLE_READINGS)
    return spread, by_carrier


@kernel
def _follow_local_noise(spread: Array, noise: Array) -> None:
    """Where the noise's spectrum changes from symbol to symbol, scales `noise` by what its neighbouring carriers show."""
    local, sums, unevenness = np.empty(noise.shape, np.float32), np.zeros(CARRIERS + 1, np.float32), 0.0
    for symbol in range(len(noise)):
        for k in range(CARRIERS):
            sums[k + 1] = sums[k] + spread[symbol, k] / noise[symbol, k]
        for k in range(CARRIERS):
            first, end = max(0, k - _LOCAL_REACH), min(CARRIERS, k + _LOCAL_REACH + 1)
            local[symbol, k] = (sums[end] - sums[first]) / (end - first)
            unevenness += (local[symbol, k] * CARRIERS / sums[CARRIERS] - 1) ** 2 * (end - first) / noise.size
    for symbol in range(len(noise) if unevenness > _UNEVEN else 0):
        for k in range(CARRIERS):
            noise[symbol, k] *= 1 + (local[symbol, k] - 1) * (1 - 0.7 / unevenness)


@kernel
def _noise(errors: Array, gain: Array, points: Array, noise_profile: Array) -> Array:
    """A figure for each carrier, times one for each symbol that is louder than the rest."""
    spread, by_carrier = _spread(errors, gain, points, noise_profile)
    by_carrier, noise = smooth_noise(by_carrier, len(errors) + _IDLE_READINGS, 8), np.empty_like(spread)
    for symbol in range(len(errors)):
        level = np.float32(0)
        for k in range(CARRIERS):
            level += spread[symbol, k] / (np.float32(CARRIERS) * by_carrier[k])
        for k in range(CARRIERS):
            noise[symbol, k] = by_carrier[k] * (level if level > _LOUD else np.float32(1))
    _follow_local_noise(spread, noise)
    return noise


class CoherentDetector:
    """Works on a header or a payload, after any number of symbols whose points are known."""

    def __init__(
        self,
        windows: Array,
        phase_correction: Array,
        carriers: Array,
        known: Array,
        gain: Array,
        noise: Array,
        drift: Drift,
        has_tones: bool = True,
    ) -> None:
        """`windows` are the samples, each row rotated by `phase_correction`; `carriers` their spectra after a first blanking."""
        self._windows, self._phase_correction, self._carriers = windows, phase_correction, carriers
        self._first, self._has_tones, self._received = len(known), has_tones, ofdm.spectra(windows)
        self._points = np.zeros(carriers.shape, np.complex64)
        self._points[: len(known)] = known
        self._noise_profile = (noise * (CARRIERS / noise.sum())).astype(np.float32)
        self.gain, self.noise, self.drift = gain, np.full(carriers.shape, noise, np.float32), drift

    def _matched(self, count: int | None = None) -> Array:
        return _match(self._carriers[:count], self.gain, self.drift.rotations, self.noise)

    def _follow_drift(self, matched: Array) -> None:
        self.drift.update(matched, self._points, self.gain, self.noise)

    def acquire(self, bits: int) -> None:
        """Find the drift blindly, reaching further into the frame as it becomes known."""
        self._follow_drift(self._matched(self._first))
        done, reach = self._first, self._first + 2
        while done < len(self._points):
            if not self.drift.is_steady:
                self.drift.rotate_by(
                    done, np.angle(trellis.phase_marks(self._matched(reach)[done:], bits)) / (1 << bits)
                )
            matched = self._matched(reach)
            self._points[self._first : reach] = trellis.expected_points(matched[self._first :], bits)
            self._follow_drift(matched)
            done, reach = reach, 2 * reach - self._first

    def steadiness(self, bits: int) -> float:
        """After `acquire`: the log of the odds that the common phase follows the drift, against its being random."""
        marks = 2 * trellis.phase_marks(self._matched()[self._first :], bits)
        sizes = np.abs(marks)
        return float((marks.real - sizes + np.log1p(2 * np.pi * sizes) / 2).sum())  # log I0, closely enough

    def _fit_gain(self, sent: Array) -> None:
        raw, usual = _raw_gain(self._carriers, sent, self.gain, self.noise)
        self.gain, _ = smooth_gain(raw, usual)

    def _cancel_tones(self, expected: Array) -> None:
        """What is left of a tone, or the slice of signal that went with it, shows once the frame is taken away."""
        residual = (self._windows - ofdm.waveforms(expected)) * self._phase_correction.conj()
        self._received = expected + ofdm.spectra(without_sinusoids(residual, SYMBOL) * self._phase_correction)

    def _fit_noise(self, errors: Array) -> None:
        self.noise = _noise(errors, self.gain, self._points, self._noise_profile)

    def _estimate(self, looks_for_tones: bool) -> None:
        """Refit the gain, cancel tones and bursts against what was probably sent, and measure the noise that is left."""
        sent = self.drift.rotations * self._points
        self._fit_gain(sent)
        expected, deviations = self.gain * sent, np.sqrt(self.noise)
        if looks_for_tones:
            self._cancel_tones(expected)
        whitening, uncertainty = 1 / deviations, _uncertainty(self.gain, self._points, self.noise)
        waveforms = ofdm.waveforms(self._received * whitening), ofdm.waveforms(expected * whitening)
        errors = ofdm.spectra(combined_residual(*waveforms, uncertainty, CARRIERS)) * deviations
        self._carriers = expected + errors
        self._fit_noise(errors)

    def passes(self, chain: CodingChain, anchors: Array | None = None) -> Iterator[Array]:
        """Yield the coded bits' channel LLRs after each pass. `anchors` are pilots' points, zero elsewhere."""
        used = chain.used_coded_bits
        from_code = np.zeros(len(chain.permutation) // chain.copies, np.float32)
        from_code[used:] = bcjr.LLR_LIMIT  # the padding is zeros
        priors = from_code if chain.copies == 1 else np.tile(from_code, chain.copies)
        if anchors is not None:  # a header, for which nothing was acquired
            self._points[:] = trellis.expected_points(self._matched() + _ANCHOR * anchors, 1)
        self._fit_noise(self._carriers - self.gain * self.drift.rotations * self._points)
        for number in count():
            matched = self._matched()
            own = matched[self._first :] if anchors is None else matched[self._first :] + _ANCHOR * anchors
            channel_llrs, self._points[self._first :] = trellis.detect(own, chain.interleave(priors))
            llrs = chain.deinterleave(channel_llrs)
            combined = chain.combined(llrs)
            yield combined[:used]
            if chain.coded:
                from_code[:used] = _DAMPING * bcjr.extrinsic(combined[:used])
            priors = from_code
            if chain.copies > 1:  # each copy learns from the others too
                priors = np.clip(np.tile(from_code + combined, chain.copies) - llrs, -bcjr.LLR_LIMIT, bcjr.LLR_LIMIT)
            self._follow_drift(matched)
            self._estimate(self._has_tones and number == _TONE_PASS)
