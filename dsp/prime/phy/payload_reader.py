"""Reads the payload that a header announced: differentially, then coherently, then from a list of likely readings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.coding import list_viterbi
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.carriers import is_silent
from gridsniff.dsp.line.result import Failure
from gridsniff.dsp.prime.phy import demod, fec, quality, transmitter
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.demod import CoherentDetector
from gridsniff.dsp.prime.phy.estimation import TINY, Drift, phase_slope, power
from gridsniff.dsp.prime.phy.header_reader import DecodedHeader
from gridsniff.dsp.prime.phy.ofdm import cut_carriers, cut_windows
from gridsniff.dsp.prime.phy.params import OFFSETS, TYPE_B
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array, Fields

# True if the PDU's own check passes, False if it fails, None if it cannot be made.
Check = Callable[[bytes], bool | None]

_CODED_PASSES, _UNCODED_PASSES, _OVERLAPPED_PASSES = 8, 4, 2
_LIST_PATHS = 512  # each passes the CRC-32 by chance once in 4e9
_SAFE_MARGIN = 10 ** (3 / 10)
_SURE_ODDS = 8.0  # a logarithm
_HEADER_BITS = len(fec.HEADER_DATA)  # coded, in a symbol


@dataclass(frozen=True)
class Method:
    effort: float  # the coherent detector's budget: passes over a symbol for each symbol's time on the line
    # Two simpler ways of reading a payload, for the error-rate lab to compare with.
    hard_decisions: bool = False
    slope_only: bool = False


@dataclass(slots=True)
class Frame:
    header: phy_header.Header
    pdu: bytes
    quality: quality.Quality
    pre_fec_ber: float
    passes: int  # of the coherent detector
    crc_ok: bool | None  # the PDU's own check
    recovered: bool = False  # from under another frame


class _Received(NamedTuple):
    decoded: DecodedHeader
    payload: fec.CodingChain
    samples: Array
    carriers: Array
    noise_profile: Array
    error: float  # the differential reading's


def _pdu(header: phy_header.Header, octets: Array) -> bytes:
    """A code's flushing byte is the last."""
    return header.pdu_start + octets.tobytes()[: -1 if header.scheme.coded else None]


def _is_doubtful(header: phy_header.Header, measured: quality.Quality, crc_ok: bool | None) -> bool:
    if crc_ok is None:
        return bool(
            measured.errors[header.phy_type.header_symbols :].max() * _SAFE_MARGIN * header.scheme.textbook_snr > 1
        )
    return not crc_ok


class PayloadReader:
    def __init__(self, channel_number: int, method: Method, budget: Budget) -> None:
        self._method, self._budget, self._center_bin = method, budget, center_bin(channel_number)
        self.has_tones = True  # whether any were cut out lately, which leaves traces
        longest = TYPE_B.header_symbols + TYPE_B.max_symbols
        self._phase_correction = transmitter.phase_restarts(longest, channel_number).conj().reshape(-1, 1)

    def read(
        self,
        decoded: DecodedHeader,
        samples: Array,
        noise_profile: Array,
        check: Check,
        stages: Fields | None,
        overlapped: bool = False,
    ) -> Frame | Failure:
        """`samples` start at the header's first window. Little is spent on a frame that another has `overlapped`."""
        header, line, first = decoded.header, decoded.line, decoded.header.phy_type.header_symbols
        payload = header.payload_chain(decoded.conventions)
        carriers = cut_carriers(samples, self._phase_correction, decoded.offset)
        own, phases_of = carriers[first:], line.gain
        if self._method.slope_only:
            phases_of = np.exp(1j * phase_slope(line.gain) * OFFSETS).astype(np.complex64)
        differentials, channel_llrs = demod.detect_payload(own, line.gain, phases_of, noise_profile, payload.bits)
        channel_llrs = np.sign(channel_llrs) if self._method.hard_decisions else channel_llrs
        (bits, decided, wrong), passes = payload.read(channel_llrs), 0
        pdu, measured = _pdu(header, np.packbits(bits)), quality.measure(line, own, differentials, decided)
        crc_ok = check(pdu) if header.symbols else None
        if header.symbols and not crc_ok and is_silent(own, line.gain):
            return Failure.NO_PAYLOAD
        if header.symbols and _is_doubtful(header, measured, crc_ok):
            received = _Received(
                decoded, payload, samples, carriers, noise_profile, float(measured.errors[first:].mean())
            )
            better, passes, crc_ok = self._coherently(received, check, crc_ok, overlapped)
            if better is not None:
                pdu, (bits, decided, wrong) = _pdu(header, np.packbits(better)), payload.read(channel_llrs, better)
                measured = quality.measure(line, own, differentials, decided)
        if stages is not None and header.symbols:
            stages.update(
                chain=payload, carriers=carriers, differentials=differentials, llrs=payload.deinterleave(channel_llrs)
            )
            stages.update(coded_bits=payload.encode(bits), bits=bits, symbol_errors=measured.errors)
        # An uncoded payload corrects nothing, so it tells nothing of the error rate.
        counted = first * _HEADER_BITS + len(payload.permutation) * payload.coded
        return Frame(header, pdu, measured, (decoded.bit_errors + wrong) / counted, passes, crc_ok)

    def _coherently(
        self, received: _Received, check: Check, crc_ok: bool | None, overlapped: bool
    ) -> tuple[Array | None, int, bool | None]:
        """Better bits if there are any, the passes that were made, and the last result of the check."""
        most = _OVERLAPPED_PASSES if overlapped else _CODED_PASSES if received.payload.coded else _UNCODED_PASSES
        bits, passes = None, 0
        for detector in self._detectors(received):
            better, more, crc_ok = self._iterate(detector, received, check, most)
            if better is not None and (crc_ok or not passes):
                bits = better
            passes += more
            if crc_ok is not False or overlapped:
                break
        return bits, passes, crc_ok

    def _detectors(self, received: _Received) -> Iterator[CoherentDetector]:
        """One for a steady common phase or one for a random one; in doubt both, the likelier first."""
        decoded, payload, samples, carriers, noise_profile, _ = received
        line = decoded.line

        def acquired(drift: Drift) -> CoherentDetector:
            detector = CoherentDetector(
                windows,
                self._phase_correction[: len(windows)],
                carriers,
                line.points,
                line.gain,
                line.noise * noise_profile,
                drift,
                self.has_tones,
            )
            detector.acquire(payload.bits)
            return detector

        if not self._budget.can_afford(payload.symbols):
            return
        windows = cut_windows(samples, self._phase_correction, decoded.offset)
        steady = acquired(Drift(len(windows), self._center_bin, line.rotation))
        odds = steady.steadiness(payload.bits)
        if odds > 0:
            yield steady
        if odds < _SURE_ODDS:
            free = Drift(len(windows), self._center_bin, None)
            free.rotate_by(0, line.phases)
            yield acquired(free)
        # An impulse can make a steady phase look random. Only an uncoded frame minds the little that this costs.
        if odds <= 0 and (odds > -_SURE_ODDS or not payload.coded):
            yield steady

    def _iterate(
        self, detector: CoherentDetector, received: _Received, check: Check, most: int
    ) -> tuple[Array | None, int, bool | None]:
        """Run coherent passes until the check holds or the bits settle. No bits means: keep the differential result."""
        bits: Array | None = None
        header, payload, passes, crc_ok = received.decoded.header, received.payload, 0, None
        results, evidence = detector.passes(payload), np.zeros(payload.used_coded_bits, np.float32)
        while passes < most and self._budget.afford(payload.symbols):
            passes += 1
            evidence += (llrs := next(results))
            previous, bits = bits, payload.decide(llrs)
            if crc_ok := check(_pdu(header, np.packbits(bits))):
                return bits, passes, crc_ok
            if crc_ok is None and previous is not None and np.array_equal(bits, previous):
                break
        if crc_ok is False and payload.coded and passes > _OVERLAPPED_PASSES:
            # CRC-aided list decoding. The passes swing between readings, and their sum is steadier than the last.
            for octets in np.packbits(list_viterbi.decode(evidence, _LIST_PATHS), axis=1):
                if check(_pdu(header, octets)):
                    return np.unpackbits(octets), passes, True
        # With no check to ask, trust the coherent model only if it explains the frame about as well.
        unexplained = float((detector.noise / (power(detector.gain) + TINY)).mean())
        return (bits if unexplained < 2 * received.error else None), passes, crc_ok
