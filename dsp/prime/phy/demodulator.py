"""Turns the samples after one preamble into a frame: the cheap detector first, the dear one where it may help."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy import channel, differential, quality, section, transmitter
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.coherent import CoherentDetector
from gridsniff.dsp.prime.phy.layout import (
    CARRIERS,
    HEADER_SYMBOLS,
    MAX_SYMBOLS,
    OFFSETS,
    SYMBOL,
)
from gridsniff.dsp.prime.phy.symbols import blanked_carriers, cut_carriers, cut_windows
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array, Fields

# True if the PDU's own check passes, False if it fails, None if it cannot be made.
Check = Callable[[bytes], bool | None]

_LEAST_HEADER_SNR = 0.7  # noise that passes the CRC by chance fits worse than this
_HEADER_PASSES, _CODED_PASSES, _UNCODED_PASSES = 4, 8, 4
_SAFE_MARGIN_DB = 3.0
_LEAKAGE = 0.3  # SNR x turn^2, at which it costs 0.1 dB


@dataclass(frozen=True)
class Method:
    effort: float  # the coherent detector's budget: passes over a symbol for each symbol's time on the line
    # Two simpler ways of reading a payload, for the error-rate lab to compare with.
    hard_decisions: bool = False
    slope_only: bool = False


class HeaderFit(NamedTuple):
    """A header that passed its check, and what its symbols say of the line."""

    header: phy_header.Header
    line: quality.Fit
    bit_errors: int


class Frame(NamedTuple):
    header: phy_header.Header
    pdu: bytes
    quality: quality.Quality
    passes: int  # of the coherent detector


class Demodulator:
    def __init__(self, conventions: Conventions, channel_number: int, has_oscillator: bool, method: Method) -> None:
        self._conventions = conventions
        self._center_bin, self._has_oscillator = center_bin(channel_number), has_oscillator
        self._header = section.header_section(conventions)
        self._restart = transmitter.symbol_turns(HEADER_SYMBOLS + MAX_SYMBOLS, channel_number).conj().reshape(-1, 1)
        self._chirp = channel.spectra(transmitter.chirp(conventions))
        self._anchors = np.zeros((HEADER_SYMBOLS, CARRIERS), np.complex64)
        self._pilots = section.pilot_phases(conventions)[0]
        self._anchors[:, section.HEADER_PILOTS] = section.EIGHTHS[self._pilots]
        self._method = method
        self._budget = self._most_budget = method.effort * 450.0

    def earn(self, samples: int) -> None:
        self._budget = min(self._budget + self._method.effort * samples / SYMBOL, self._most_budget)

    def _afford(self, symbols: int) -> bool:
        if self._budget < symbols:
            return False
        self._budget -= symbols
        return True

    def read_header(self, chirp: Array | None, samples: Array, shape: Array, stages: Fields | None) -> HeaderFit | str:
        """The header, or why there is none. Given the chirp's samples, it tries the coherent detector too."""
        carriers = cut_carriers(samples, self._restart, 0.0)
        steps, air = differential.header_steps(carriers, shape)
        llrs = self._header.from_air(air)
        bits = self._header.decide(llrs)
        if stages is not None:
            stages.update(header_carriers=carriers, header_steps=steps, header_llrs=llrs, header_bits=bits)
        result = self._fit_header(bits, llrs, carriers, samples)
        if isinstance(result, HeaderFit) or result == "type_bc" or chirp is None or not self._afford(HEADER_SYMBOLS):
            return result
        detector = self._header_detector(chirp, cut_windows(samples, self._restart, 0.0), carriers, shape)
        for bits, _ in islice(detector.passes(self._header, self._anchors), _HEADER_PASSES):
            better = self._fit_header(bits, llrs, carriers, samples)
            if isinstance(better, HeaderFit) or better == "type_bc":
                if stages is not None:
                    stages.update(header_bits=bits)
                return better
        return result

    def _header_detector(self, chirp: Array, windows: Array, carriers: Array, shape: Array) -> CoherentDetector:
        """Take the gain's shape from the chirp, and its delay, phase and size from the header itself."""
        heard = blanked_carriers(chirp[None])[0] * self._chirp.conj() / channel.power(self._chirp).mean()
        variance = float(channel.power(np.diff(heard)).mean()) / 2
        gain, _ = channel.smooth_gain(heard.astype(np.complex64), variance)
        squares = (carriers * gain.conj() / shape) ** 2
        gain = gain * np.exp(0.5j * channel.phase_slope(squares) * OFFSETS)
        matched = carriers * gain.conj() / shape
        phases = np.angle((matched**2).sum(axis=1)) / 2
        aligned = matched * np.exp(-1j * phases)[:, None]
        flips = np.where((aligned * self._anchors).real.sum(axis=1) < 0, -1, 1)
        turns = (flips * np.exp(-1j * phases)).astype(np.complex64)[:, None]
        noise = 2 * float((aligned.imag**2 * shape).mean() / (channel.power(gain) / shape).mean()) + channel.TINY
        signal = max(float(channel.power(carriers).mean()) - noise, 0.3 * noise)
        gain = (gain * np.sqrt(signal / (channel.power(gain).mean() + channel.TINY))).astype(np.complex64)
        drift = channel.Drift(HEADER_SYMBOLS, self._center_bin, self._has_oscillator)
        return CoherentDetector(
            windows * turns,
            self._restart[:HEADER_SYMBOLS] * turns,
            carriers * turns,
            self._anchors[:0],
            gain,
            noise * shape,
            drift,
        )

    def _fit_header(self, bits: Array, llrs: Array, carriers: Array, samples: Array) -> HeaderFit | str:
        header = phy_header.unpack(bits, self._conventions)
        if isinstance(header, str):
            return header
        points, bit_errors = self._header.header_points(bits, llrs, self._pilots)
        line = quality.fit_header(carriers, points)
        if line.snr * line.turn**2 > _LEAKAGE:  # the frequency error's own leakage would show as noise
            line = quality.fit_header(cut_carriers(samples, self._restart, line.turn), points)
        return HeaderFit(header, line, bit_errors) if line.snr >= _LEAST_HEADER_SNR else "header_crc"

    def read_payload(self, fit: HeaderFit, samples: Array, shape: Array, check: Check, stages: Fields | None) -> Frame:
        """`samples` start at the header's first window, like those of `read_header`."""
        header, line = fit.header, fit.line
        wrong, counted = fit.bit_errors, len(self._header.places)
        carriers = cut_carriers(samples, self._restart, line.turn)
        if not header.symbols:
            return Frame(
                header, header.pdu_start, quality.measure(line, carriers[HEADER_SYMBOLS:], [], wrong / counted), 0
            )
        payload, phases_of = section.payload_section(header, self._conventions), line.gain
        if self._method.slope_only:
            phases_of = np.exp(1j * channel.phase_slope(line.gain) * OFFSETS).astype(np.complex64)
        steps, sizes, air = differential.payload_steps(
            carriers[HEADER_SYMBOLS:], line.gain, phases_of, shape, payload.bits
        )
        llrs = payload.from_air(np.sign(air) if self._method.hard_decisions else air)

        def to_pdu(bits: Array) -> bytes:
            return header.pdu_start + np.packbits(bits[: 8 * header.payload_bytes]).tobytes()

        def judge(bits: Array) -> tuple[bytes, Array, Array]:
            coded = payload.encode(bits)
            return to_pdu(bits), coded, differential.step_errors(steps, sizes, payload.steps(coded))

        bits, passes = payload.decide(llrs), 0
        pdu, coded, errors = judge(bits)
        verdict = check(pdu)
        if verdict is False or (
            verdict is None and errors.max() > 10 ** (-(header.scheme.textbook_snr_db + _SAFE_MARGIN_DB) / 10)
        ):
            windows = cut_windows(samples, self._restart, line.turn)
            drift = channel.Drift(len(windows), self._center_bin, self._has_oscillator)
            drift.phase[:HEADER_SYMBOLS] = 0, line.turn
            detector = CoherentDetector(
                windows, self._restart[: len(windows)], carriers, line.points, line.gain, line.noise * shape, drift
            )
            better, passes = self._iterate(detector, payload, lambda bits: check(to_pdu(bits)), errors)
            if better is not None:
                pdu, coded, errors = judge(bits := better)
        if payload.coded:  # an uncoded payload corrects nothing, so then the header alone is counted
            wrong, counted = wrong + section.wrong_bits(llrs, coded), counted + len(llrs)
        if stages is not None:
            stages.update(
                section=payload, carriers=carriers, steps=steps / sizes, llrs=llrs, coded_bits=coded, bits=bits
            )
            stages.update(symbol_errors=np.concatenate((line.errors, errors)))
        return Frame(
            header, pdu, quality.measure(line, carriers[HEADER_SYMBOLS:], errors.tolist(), wrong / counted), passes
        )

    def _iterate(
        self, detector: CoherentDetector, payload: section.Section, check: Callable[[Array], bool | None], errors: Array
    ) -> tuple[Array | None, int]:
        """Run coherent passes until the check holds or the bits settle. None means: keep the cheap result."""
        bits, passes = None, 0
        results = detector.passes(payload)
        while passes < (_CODED_PASSES if payload.coded else _UNCODED_PASSES) and self._afford(payload.symbols):
            if not passes:
                detector.acquire(payload.bits)
            passes += 1
            previous, (bits, _) = bits, next(results)
            verdict = check(bits)
            if verdict:
                return bits, passes
            if verdict is None and previous is not None and np.array_equal(bits, previous):
                break
        # With no check to ask, trust the coherent model only if it explains the frame about as well.
        unexplained = float((detector.noise / (channel.power(detector.gain) + channel.TINY)).mean())
        return (bits if unexplained < 2 * float(errors.mean()) else None), passes
