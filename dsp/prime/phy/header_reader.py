"""Reads the header after a preamble: differentially, then with other conventions, then coherently."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.phase_steps import EIGHTHS
from gridsniff.dsp.prime.conventions import CHOICES, Conventions
from gridsniff.dsp.prime.phy import channel, differential, search, section, transmitter
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.coherent import CoherentDetector
from gridsniff.dsp.prime.phy.drift import Drift
from gridsniff.dsp.prime.phy.header_fit import Fit, fit_header, settled, with_free_pilots
from gridsniff.dsp.prime.phy.layout import CARRIERS, CHIRP, OFFSETS, TYPE_B, Form
from gridsniff.dsp.prime.phy.preamble import Preamble
from gridsniff.dsp.prime.phy.symbols import blanked_carriers, cut_carriers, cut_windows
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array, Fields

_LEAST_SNR = {"A": 0.7, "B": 0.2}  # noise that passes the CRC by chance fits worse than this
_CLEAN_ERROR_RATE = {"A": 0.04, "B": 0.15}  # below it, the code alone shows that the bits are right
_HEADER_PASSES = 4
DOUBTFUL_SNR = 3.0


@dataclass(slots=True)
class HeaderFit:
    """A header that passed its check, and what its symbols say of the line."""

    header: phy_header.Header
    line: Fit
    bits: Array
    bit_errors: int
    offset: float  # the frequency error that is to be taken out
    conventions: Conventions
    needs_proof: bool = False  # it was found among many readings, so only the MAC's check can vouch for it


class _Heard(NamedTuple):
    form: Form
    samples: Array
    carriers: Array
    air: Array  # the differential detector's soft bits


@cache
def _chirp_carriers(sweep: str) -> Array:
    return channel.spectra(transmitter.chirp(sweep))


class HeaderReader:
    def __init__(self, adoption: Adoption[Conventions], channel_number: int, budget: Budget, searches: Budget) -> None:
        self._adoption, self._budget, self._searches = adoption, budget, searches
        self._center_bin = center_bin(channel_number)
        self._restart = transmitter.symbol_turns(TYPE_B.header_symbols, channel_number).conj().reshape(-1, 1)

    def read(
        self, preamble: Preamble, chirps: Array | None, samples: Array, shape: Array, stages: Fields | None
    ) -> HeaderFit | str:
        """The header, or why there is none. Given the chirps' samples, it tries the dear ways too."""
        form, sweep = preamble.form, preamble.sweep
        if sweep not in self._adoption.open_values("b_chirp" if form is TYPE_B else "chirp"):
            return "other_sweep"
        carriers = cut_carriers(samples, self._restart, 0.0)
        factor, air = differential.header_steps(carriers, shape)
        heard, everyone = _Heard(form, samples, carriers, air), self._adoption.trusted(form.name)
        trusted = [conventions for conventions in everyone if conventions.sweep(form.name) == sweep]
        result: HeaderFit | str = "header_crc"
        for conventions in trusted:
            if _is_settled(result := self._fit(heard, conventions)):
                break
        if chirps is not None and not _is_settled(result):
            result = self._search(heard, sweep) or self._coherently(heard, trusted, chirps, shape) or result
        if stages is not None:
            fit = None if isinstance(result, str) else result
            conventions = fit.conventions if fit else (trusted or everyone)[0]
            part = section.header_section(conventions, form)
            steps, llrs = differential.products(carriers) * factor, part.from_air(air)
            stages.update(header_carriers=carriers, header_steps=steps, header_llrs=llrs, header_section=part)
            stages.update(header_bits=fit.bits if fit else part.read(air)[0], conventions=conventions)
        return result

    def _search(self, heard: _Heard, sweep: str) -> HeaderFit | str | None:
        if not self._searches.afford(heard.form.header_symbols):
            return None
        for conventions in search.alternatives(heard.form, sweep, heard.air, self._adoption):
            if isinstance(fit := self._fit(heard, conventions), HeaderFit):
                clean = fit.bit_errors < _CLEAN_ERROR_RATE[heard.form.name] * heard.air.size
                if clean or not self._only_the_check_differs(fit):
                    return replace(fit, needs_proof=not clean)
            elif fit == "type_bc":
                return fit
        return None

    def _only_the_check_differs(self, fit: HeaderFit) -> bool:
        """From a confirmed set. In a noisy header that is most likely a bit error, which the dear detector may mend."""
        kind = fit.header.form.name
        variants = (replace(fit.conventions, header_crc=variant) for variant in CHOICES["header_crc"])
        return any(self._adoption.holds(kind, conventions) for conventions in variants)

    def _coherently(
        self, heard: _Heard, trusted: list[Conventions], chirps: Array, shape: Array
    ) -> HeaderFit | str | None:
        form = heard.form
        for conventions in trusted:
            if not self._budget.afford(form.header_symbols):
                break
            anchors = np.zeros((form.header_symbols, CARRIERS), np.complex64)
            anchors[:, section.HEADER_PILOTS] = EIGHTHS[section.pilot_phases(conventions.pilot_pn, form)[0]]
            gain = self._chirp_gain(chirps, conventions.sweep(form.name))
            passes = self._detector(heard, gain, anchors, shape).passes(
                section.header_section(conventions, form), anchors
            )
            for bits in islice(passes, _HEADER_PASSES):
                if _is_settled(result := self._fit(heard, conventions, bits)):
                    return result
        return None

    def _chirp_gain(self, chirps: Array, sweep: str) -> Array:
        sent = _chirp_carriers(sweep)
        each = blanked_carriers(chirps.reshape(-1, CHIRP)) * sent.conj() / channel.power(sent).mean()
        # A train's chirps differ in sign, and by what a frequency error turns them.
        raw = (each * np.exp(-1j * np.angle((each * each[0].conj()).sum(axis=1, keepdims=True)))).mean(axis=0)
        return channel.smooth_gain(raw.astype(np.complex64), float(channel.power(np.diff(raw)).mean()) / 2)[0]

    def _detector(self, heard: _Heard, gain: Array, anchors: Array, shape: Array) -> CoherentDetector:
        """Take the gain's shape from the chirp, and its delay, phase and size from the header itself."""
        carriers = heard.carriers
        squares = (carriers * gain.conj() / shape) ** 2
        gain = gain * np.exp(0.5j * channel.phase_slope(squares) * OFFSETS)
        matched = carriers * gain.conj() / shape
        phases = np.angle((matched**2).sum(axis=1)) / 2
        aligned = matched * np.exp(-1j * phases)[:, None]
        flips = np.where((aligned * anchors).real.sum(axis=1) < 0, -1, 1)
        turns = (flips * np.exp(-1j * phases)).astype(np.complex64)[:, None]
        noise = 2 * float((aligned.imag**2 * shape).mean() / (channel.power(gain) / shape).mean()) + channel.TINY
        signal = max(float(channel.power(carriers).mean()) - noise, 0.3 * noise)
        gain = (gain * np.sqrt(signal / (channel.power(gain).mean() + channel.TINY))).astype(np.complex64)
        windows, restart = cut_windows(heard.samples, self._restart, 0.0), self._restart[: len(carriers)]
        drift = Drift(len(carriers), self._center_bin, None)
        return CoherentDetector(
            windows * turns, restart * turns, carriers * turns, anchors[:0], gain, noise * shape, drift
        )

    def _fit(self, heard: _Heard, conventions: Conventions, bits: Array | None = None) -> HeaderFit | str:
        """With the differential detector's bits, unless others are given."""
        part = section.header_section(conventions, heard.form)
        bits, steps, wrong = part.read(heard.air, bits)
        header = phy_header.unpack(bits, conventions, heard.form)
        if isinstance(header, str):
            return header
        line = fit_header(heard.carriers, section.header_points(steps, conventions.pilot_pn, heard.form))
        if line.snr < DOUBTFUL_SNR:
            line, conventions = self._with_other_pilots(heard, line, steps, conventions)
        offset, line = settled(line, heard.samples, self._restart)
        if line.snr < _LEAST_SNR[heard.form.name]:
            return "header_crc"
        return HeaderFit(header, line, bits, wrong, offset, conventions)

    def _with_other_pilots(
        self, heard: _Heard, line: Fit, steps: Array, conventions: Conventions
    ) -> tuple[Fit, Conventions]:
        """The pilots' sequence is unconfirmed, so a header that fits far better with other pilots gets those."""
        for pilot_pn in set(self._adoption.open_values("pilot_pn")) - {conventions.pilot_pn}:
            other = fit_header(heard.carriers, section.header_points(steps, pilot_pn, heard.form))
            if other.snr > line.snr:
                line, conventions = other, replace(conventions, pilot_pn=pilot_pn)
        free = fit_header(heard.carriers, with_free_pilots(heard.carriers, line.points))
        return free if free.snr > max(2 * line.snr, 2.5) else line, conventions


def _is_settled(result: HeaderFit | str) -> bool:
    return isinstance(result, HeaderFit) or result == "type_bc"
