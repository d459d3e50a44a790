"""Reads the payload that a header announced: differentially, and coherently where that may help."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy import channel, differential, quality, section, transmitter
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.budget import Budget
from gridsniff.dsp.prime.phy.coherent import CoherentDetector
from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.layout import (
    HEADER_SYMBOLS,
    MAX_SYMBOLS,
    OFFSETS,
)
from gridsniff.dsp.prime.phy.symbols import cut_carriers, cut_windows
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array, Fields

# True if the PDU's own check passes, False if it fails, None if it cannot be made.
Check = Callable[[bytes], bool | None]

_CODED_PASSES, _UNCODED_PASSES = 8, 4
_SAFE_MARGIN_DB = 3.0


@dataclass(frozen=True)
class Method:
    effort: float  # the coherent detector's budget: passes over a symbol for each symbol's time on the line
    # Two simpler ways of reading a payload, for the error-rate lab to compare with.
    hard_decisions: bool = False
    slope_only: bool = False


class Frame(NamedTuple):
    header: phy_header.Header
    pdu: bytes
    quality: quality.Quality
    passes: int  # of the coherent detector


class PayloadReader:
    def __init__(
        self, conventions: Conventions, channel_number: int, has_oscillator: bool, method: Method, budget: Budget
    ) -> None:
        self._conventions, self._method, self._budget = conventions, method, budget
        self._center_bin, self._has_oscillator = center_bin(channel_number), has_oscillator
        self._restart = transmitter.symbol_turns(HEADER_SYMBOLS + MAX_SYMBOLS, channel_number).conj().reshape(-1, 1)

    def read(self, fit: HeaderFit, samples: Array, shape: Array, check: Check, stages: Fields | None) -> Frame:
        """`samples` start at the header's first window."""
        header, line = fit.header, fit.line
        wrong, counted = fit.bit_errors, 2 * phy_header.BITS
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
        while passes < (_CODED_PASSES if payload.coded else _UNCODED_PASSES) and self._budget.afford(payload.symbols):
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
