"""The dear detector. It estimates the channel, detects coherently, decodes, and feeds each result to the next pass."""

from collections.abc import Iterator

import numpy as np

from gridsniff.dsp.blocks.impulses import blanked
from gridsniff.dsp.blocks.tones import without_sinusoids
from gridsniff.dsp.coding import bcjr
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line import trellis
from gridsniff.dsp.line.carriers import smooth_noise
from gridsniff.dsp.prime.phy import channel
from gridsniff.dsp.prime.phy.drift import Drift
from gridsniff.dsp.prime.phy.layout import CARRIERS, SYMBOL
from gridsniff.dsp.prime.phy.section import Section
from gridsniff.dsp.stream import Array

_RESIDUAL_IMPULSE = 4.5
_IDLE_READINGS = 6.0  # what the idle line's noise shape counts for beside the frame's own symbols


@kernel
def _match(carriers: Array, gain: Array, turns: Array, noise: Array) -> Array:
    matched = np.empty(carriers.shape, np.complex64)
    for symbol in range(len(carriers)):
        for k in range(CARRIERS):
            scale = np.float32(1) / noise[symbol, k]
            matched[symbol, k] = carriers[symbol, k] * (gain[k] * turns[symbol, k]).conjugate() * scale
    return matched


@kernel
def _spread(errors: Array, gain: Array, points: Array, shape: Array) -> tuple[Array, Array]:
    """Each carrier's squared error in each symbol, with what the doubt about its point adds; and its noise over all symbols."""
    spread, by_carrier, whole = np.empty(errors.shape, np.float32), np.zeros(CARRIERS, np.float32), np.float32(0)
    for symbol in range(len(errors)):
        for k in range(CARRIERS):
            error, point = errors[symbol, k], points[symbol, k]
            doubt = max(np.float32(1) - point.real**2 - point.imag**2, np.float32(0))
            spread[symbol, k] = own = error.real**2 + error.imag**2 + (gain[k].real ** 2 + gain[k].imag ** 2) * doubt
            by_carrier[k], whole = by_carrier[k] + own, whole + own
    for k in range(CARRIERS):
        idle = _IDLE_READINGS * whole / spread.size * shape[k]
        by_carrier[k] = (by_carrier[k] + idle) / (len(errors) + _IDLE_READINGS)
    return spread, by_carrier


class CoherentDetector:
    """Works on one section, after any number of symbols whose points are known."""

    def __init__(
        self,
        windows: Array,
        restart: Array,
        carriers: Array,
        known: Array,
        gain: Array,
        noise: Array,
        drift: Drift,
        has_tones: bool = True,
    ) -> None:
        """`windows` are the samples, each row turned by `restart`; `carriers` their spectra after a first blanking."""
        self._windows, self._restart, self._carriers = windows, restart, carriers
        self._first, self._has_tones = len(known), has_tones
        self._points = np.zeros(carriers.shape, np.complex64)
        self._points[: len(known)] = known
        self._shape = (noise * (CARRIERS / noise.sum())).astype(np.float32)
        self.gain, self.noise, self.drift = gain, np.full(carriers.shape, noise, np.float32), drift

    def _matched(self, count: int | None = None) -> Array:
        return _match(self._carriers[:count], self.gain, self.drift.turns, self.noise)

    def _follow_drift(self, matched: Array) -> None:
        self.drift.update(matched, self._points, self.gain, self.noise)

    def acquire(self, bits: int) -> None:
        """Find the drift blindly, reaching further into the frame as it becomes known."""
        self._follow_drift(self._matched(self._first))
        done, reach = self._first, self._first + 2
        while done < len(self._points):
            if not self.drift.is_steady:
                self.drift.turn_by(done, np.angle(trellis.phase_marks(self._matched(reach)[done:], bits)) / (1 << bits))
            matched = self._matched(reach)
            self._points[self._first : reach] = trellis.expected_points(matched[self._first :], bits)
            self._follow_drift(matched)
            done, reach = reach, 2 * reach - self._first

    def steadiness(self, bits: int) -> float:
        """After `acquire`: the log of the odds that the common phase follows the drift, against its being random."""
        marks = 2 * trellis.phase_marks(self._matched()[self._first :], bits)
        sizes = np.abs(marks)
        return float((marks.real - sizes + np.log1p(2 * np.pi * sizes) / 2).sum())  # log I0, closely enough

    def _estimate(self) -> None:
        """Refit the gain, cancel tones and impulses against what was probably sent, and measure the noise that is left."""
        turns, count = self.drift.turns, len(self._points)
        sent = turns * self._points
        raw = (self._carriers * sent.conj()).sum(axis=0) * (1 / count)
        variance = self.noise.sum(axis=0) / count**2
        usual = float(np.sort(variance)[CARRIERS // 2])
        # A carrier under a tone must not bend the fit.
        raw = self.gain + (raw - self.gain) * np.minimum(1, 3 * usual / variance)
        self.gain, _ = channel.smooth_gain(raw.astype(np.complex64), usual)
        expected = self.gain * sent
        residual = self._windows - channel.waveforms(expected)
        # What is left of a tone, or the slice of signal that went with it, shows once the frame is taken away.
        if self._has_tones:
            residual = without_sinusoids(residual * self._restart.conj(), SYMBOL) * self._restart
        errors = channel.spectra(blanked(residual, _RESIDUAL_IMPULSE))
        self._carriers = expected + errors
        spread, by_carrier = _spread(errors, self.gain, self._points, self._shape)
        by_carrier = smooth_noise(by_carrier, count + _IDLE_READINGS, 8)
        by_symbol = spread @ (1 / (CARRIERS * by_carrier))
        by_symbol[by_symbol <= 1.3] = 1
        self.noise = by_symbol[:, None] * by_carrier

    def passes(self, section: Section, anchors: Array | None = None) -> Iterator[Array]:
        """Yield the decided bits after each pass. `anchors` are pilots' points, zero elsewhere."""
        used = section.used_coded_bits
        from_code = np.zeros(len(section.places) // section.copies, np.float32)
        from_code[used:] = bcjr.LLR_LIMIT  # the padding is zeros
        priors = from_code if section.copies == 1 else np.tile(from_code, section.copies)
        while True:
            matched = self._matched()
            own = matched[self._first :] if anchors is None else matched[self._first :] + 10 * anchors
            air, self._points[self._first :] = trellis.detect(own, section.llrs_to_air(priors))
            yield section.read(air)[0]
            llrs = section.from_air(air)
            combined = section.combined(llrs)
            if section.coded:
                from_code[:used] = bcjr.extrinsic(combined[:used])
            priors = from_code
            if section.copies > 1:  # each copy learns from the others too
                priors = np.clip(np.tile(from_code + combined, section.copies) - llrs, -bcjr.LLR_LIMIT, bcjr.LLR_LIMIT)
            self._follow_drift(matched)
            self._estimate()
