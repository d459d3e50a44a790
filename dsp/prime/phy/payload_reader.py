"""Reads the payload that a header announced: differentially, and coherently where that may help."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.line.budget import Budget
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
SAFE_MARGIN = 10 ** (3 / 10)
_SURE_ODDS = 8.0  # a logarithm
_HEADER_BITS = len(section.HEADER_DATA_STEPS)  # coded, in a symbol


@dataclass(frozen=True)
class Method:
    effort: float  # the coherent detector's budget: passes over a symbol for each symbol's time on the line
    # Two simpler ways of reading a payload, for the error-rate lab to compare with.
    hard_decisions: bool = False
    slope_only: bool = False
    reads_runs: bool = False  # of clear frames in one call, which keeps no stages and no fit


@dataclass(slots=True)
class Frame:
    header: phy_header.Header
    pdu: bytes
    quality: quality.Quality
    pre_fec_ber: float
    passes: int  # of the coherent detector
    verdict: bool | None  # of the PDU's own check


class _Heard(NamedTuple):
    fit: HeaderFit
    payload: section.Section
    samples: Array
    carriers: Array
    shape: Array
    error: float  # the differential reading's


def _pdu(header: phy_header.Header, bits: Array) -> bytes:
    """A code's flushing byte is the last."""
    data = np.packbits(bits).tobytes()
    return header.pdu_start + (data[:-1] if header.scheme.coded else data)


def _is_doubtful(header: phy_header.Header, measured: quality.Quality, verdict: bool | None) -> bool:
    if verdict is None:
        return bool(measured.errors[header.form.header_symbols :].max() * SAFE_MARGIN * header.scheme.textbook_snr > 1)
    return not verdict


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
        payload = section.payload_section(header, fit.conventions)
        carriers = cut_carriers(samples, self._restart, fit.offset)
        own, phases_of = carriers[first:], line.gain
        if self._method.slope_only:
            phases_of = np.exp(1j * channel.phase_slope(line.gain) * OFFSETS).astype(np.complex64)
        steps, air = differential.payload_steps(own, line.gain, phases_of, shape, payload.bits)
        air = np.sign(air) if self._method.hard_decisions else air
        (bits, decided, wrong), passes = payload.read(air), 0
        pdu, measured = _pdu(header, bits), quality.measure(line, own, steps, decided)
        verdict = check(pdu) if header.symbols else None
        if header.symbols and _is_doubtful(header, measured, verdict):
            heard = _Heard(fit, payload, samples, carriers, shape, float(measured.errors[first:].mean()))
            better, passes, verdict = self._coherently(heard, check, verdict, overlapped)
            if better is not None:
                pdu, (bits, decided, wrong) = _pdu(header, better), payload.read(air, better)
                measured = quality.measure(line, own, steps, decided)
        if stages is not None and header.symbols:
            stages.update(section=payload, carriers=carriers, steps=steps, llrs=payload.from_air(air))
            stages.update(coded_bits=payload.encode(bits), bits=bits, symbol_errors=measured.errors)
        # An uncoded payload corrects nothing, so it tells nothing of the error rate.
        counted = first * _HEADER_BITS + len(payload.places) * payload.coded
        return Frame(header, pdu, measured, (fit.bit_errors + wrong) / counted, passes, verdict)

    def _coherently(
        self, heard: _Heard, check: Check, verdict: bool | None, overlapped: bool
    ) -> tuple[Array | None, int, bool | None]:
        """Better bits if there are any, the passes that were made, and the last verdict."""
        most = _OVERLAPPED_PASSES if overlapped else _CODED_PASSES if heard.payload.coded else _UNCODED_PASSES
        bits, passes = None, 0
        for detector in self._detectors(heard):
            better, more, verdict = self._iterate(detector, heard, check, most)
            if better is not None and (verdict or not passes):
                bits = better
            passes += more
            if verdict is not False or overlapped:
                break
        return bits, passes, verdict

    def _detectors(self, heard: _Heard) -> Iterator[CoherentDetector]:
        """One for a steady common phase and one for a random one: the likelier first."""
        fit, payload, samples, carriers, shape, _ = heard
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
        self, detector: CoherentDetector, heard: _Heard, check: Check, most: int
    ) -> tuple[Array | None, int, bool | None]:
        """Run coherent passes until the check holds or the bits settle. No bits means: keep the cheap result."""
        bits: Array | None = None
        payload, passes, verdict = heard.payload, 0, None
        results = detector.passes(payload)
        while passes < most and self._budget.afford(payload.symbols):
            passes += 1
            previous, bits = bits, next(results)
            if verdict := check(_pdu(heard.fit.header, bits)):
                return bits, passes, verdict
            if verdict is None and previous is not None and np.array_equal(bits, previous):
                break
        # With no check to ask, trust the coherent model only if it explains the frame about as well.
        unexplained = float((detector.noise / (channel.power(detector.gain) + channel.TINY)).mean())
        return (bits if unexplained < 2 * heard.error else None), passes, verdict
