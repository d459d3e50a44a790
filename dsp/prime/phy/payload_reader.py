"""Reads the payload that a header announced: differentially, and coherently where that may help."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.phase_steps import wrong_bits
from gridsniff.dsp.prime.phy import channel, differential, quality, section, transmitter
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.coherent import CoherentDetector
from gridsniff.dsp.prime.phy.drift import Drift
from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.layout import OFFSETS, TYPE_B
from gridsniff.dsp.prime.phy.symbols import cut_carriers, cut_windows
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array, Fields

# True if the PDU's own check passes, False if it fails, None if it cannot be made.
Check = Callable[[bytes], bool | None]

_CODED_PASSES, _UNCODED_PASSES, _OVERLAPPED_PASSES = 8, 4, 2
_SAFE_MARGIN_DB = 3.0
_SURE_ODDS = 8.0  # a logarithm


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
    verdict: bool | None  # of the PDU's own check
    disturbance: float  # the worst error in two symbols running, as a power in the band


class PayloadReader:
    def __init__(self, channel_number: int, method: Method, budget: Budget) -> None:
        self._method, self._budget, self._center_bin = method, budget, center_bin(channel_number)
        self.has_tones = True  # whether any were cut out lately, which leaves traces
        longest = TYPE_B.header_symbols + TYPE_B.max_symbols
        self._restart = transmitter.symbol_turns(longest, channel_number).conj().reshape(-1, 1)

    def read(
        self,
        fit: HeaderFit,
        samples: Array,
        shape: Array,
        check: Check,
        stages: Fields | None,
        overlapped: bool = False,
    ) -> Frame:
        """`samples` start at the header's first window. Little is spent on a frame that another has `overlapped`."""
        header, line, first = fit.header, fit.line, fit.header.form.header_symbols
        wrong, counted = fit.bit_errors, first * len(section.HEADER_DATA_STEPS)
        carriers = cut_carriers(samples, self._restart, fit.offset)
        if not header.symbols:
            return Frame(
                header, header.pdu_start, quality.measure(line, carriers[first:], [], wrong / counted), 0, None, 0.0
            )
        payload, phases_of = section.payload_section(header, fit.conventions), line.gain
        if self._method.slope_only:
            phases_of = np.exp(1j * channel.phase_slope(line.gain) * OFFSETS).astype(np.complex64)
        steps, sizes, air = differential.payload_steps(carriers[first:], line.gain, phases_of, shape, payload.bits)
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
            most = _OVERLAPPED_PASSES if overlapped else _CODED_PASSES if payload.coded else _UNCODED_PASSES
            for detector in self._detectors(fit, samples, carriers, shape, payload):
                better, more, verdict = self._iterate(detector, payload, lambda bits: check(to_pdu(bits)), errors, most)
                passes += more
                if better is not None and (verdict or passes == more):
                    pdu, coded, errors = judge(bits := better)
                if verdict is not False or overlapped:
                    break
        if payload.coded:  # an uncoded payload corrects nothing, so then the header alone is counted
            wrong, counted = wrong + wrong_bits(llrs, coded), counted + len(llrs)
        if stages is not None:
            stages.update(
                section=payload, carriers=carriers, steps=steps / sizes, llrs=llrs, coded_bits=coded, bits=bits
            )
            stages.update(symbol_errors=np.concatenate((line.errors, errors)))
        measured, each = (
            quality.measure(line, carriers[first:], errors.tolist(), wrong / counted),
            [*line.errors.tolist(), *errors.tolist()],
        )
        return Frame(header, pdu, measured, passes, verdict, max(map(min, each, each[1:])) * measured.power)

    def _detectors(
        self, fit: HeaderFit, samples: Array, carriers: Array, shape: Array, payload: section.Section
    ) -> Iterator[CoherentDetector]:
        """One for a steady common phase and one for a random one: the likelier first."""
        line = fit.line

        def acquired(drift: Drift) -> CoherentDetector:
            detector = CoherentDetector(
                windows,
                self._restart[: len(windows)],
                carriers,
                line.points,
                line.gain,
                line.noise * shape,
                drift,
                self.has_tones,
            )
            detector.acquire(payload.bits)
            return detector

        if not self._budget.can_afford(payload.symbols):
            return
        windows = cut_windows(samples, self._restart, fit.offset)
        steady = acquired(Drift(len(windows), self._center_bin, line.turn))
        odds = steady.steadiness(payload.bits)
        if odds > 0:
            yield steady
        if odds < _SURE_ODDS:
            free = Drift(len(windows), self._center_bin, None)
            free.turn_by(0, line.phases)
            yield acquired(free)
        if odds <= 0:  # an impulse in one symbol can make a steady phase look random
            yield steady

    def _iterate(
        self,
        detector: CoherentDetector,
        payload: section.Section,
        check: Callable[[Array], bool | None],
        errors: Array,
        most: int,
    ) -> tuple[Array | None, int, bool | None]:
        """Run coherent passes until the check holds or the bits settle. No bits means: keep the cheap result."""
        bits: Array | None = None
        passes, verdict = 0, None
        results = detector.passes(payload)
        while passes < most and self._budget.afford(payload.symbols):
            passes += 1
            previous, (bits, _) = bits, next(results)
            if verdict := check(bits):
                return bits, passes, verdict
            if verdict is None and previous is not None and np.array_equal(bits, previous):
                break
        # With no check to ask, trust the coherent model only if it explains the frame about as well.
        unexplained = float((detector.noise / (channel.power(detector.gain) + channel.TINY)).mean())
        return (bits if unexplained < 2 * float(errors.mean()) else None), passes, verdict
