"""Reads the header after a preamble: differentially, then with other conventions, then coherently."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.dpsk import EIGHTHS
from gridsniff.dsp.line.result import Failure
from gridsniff.dsp.prime.conventions import CHOICES, HEADER_PILOT_SPACING, Conventions
from gridsniff.dsp.prime.phy import demod, fec, transmitter
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.demod import CoherentDetector
from gridsniff.dsp.prime.phy.estimation import (
    TINY,
    ChannelEstimate,
    Drift,
    correct_frequency,
    estimate_channel,
    phase_slope,
    power,
    smooth_gain,
)
from gridsniff.dsp.prime.phy.ofdm import blanked_carriers, cut_carriers, cut_windows, spectra
from gridsniff.dsp.prime.phy.params import CARRIERS, CHIRP, OFFSETS, TYPE_B, FrameType
from gridsniff.dsp.prime.phy.sync import Preamble
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array, Fields

_SURE_SNR = {"A": 0.7, "B": 0.2}  # noise that passes the CRC by chance fits worse than this
_LEAST_SNR = {"A": 0.3, "B": 0.2}  # but so may one that the coherent detector has read under cyclic noise
_CLEAN_ERROR_RATE = {"A": 0.04, "B": 0.15}  # below it, the code alone shows that the bits are right
_LEAST_LEVEL = 0.005  # of the chirp's power; a modem sends its symbols at about half
_HEADER_PASSES = 8
_DOUBTFUL_SNR = 3.0


@dataclass(slots=True)
class DecodedHeader:
    """A header that passed its check, and what its symbols say of the line."""

    header: phy_header.Header
    line: ChannelEstimate
    bits: Array
    bit_errors: int
    offset: float  # the frequency error that is to be taken out
    conventions: Conventions
    needs_crc: bool = False  # it was found among many readings, so only the MAC's check can vouch for it

    @property
    def fits_poorly(self) -> bool:
        """Then it counts only if its payload passes the MAC's check."""
        return self.line.snr < _SURE_SNR[self.header.phy_type.name]


class _Received(NamedTuple):
    phy_type: FrameType
    samples: Array
    carriers: Array
    channel_llrs: Array  # the differential detector's soft bits


@cache
def _chirp_carriers(sweep: str) -> Array:
    return spectra(transmitter.chirp(sweep))


def _with_free_pilots(carriers: Array, points: Array) -> Array:
    """Chooses each pilot's sign so that the channel runs on smoothly."""
    spacing, differentials = HEADER_PILOT_SPACING, demod.products(carriers * points.conj())
    across = differentials[:, spacing - 1 :: spacing] * differentials[:, fec.HEADER_DATA].sum().conj()
    signs, result = np.cumprod(np.where(across.real < 0, -1, 1), axis=1), points.copy()
    result[:, spacing:] *= np.repeat(signs, spacing, axis=1)[:, : CARRIERS - spacing]
    return result


class HeaderReader:
    def __init__(self, adoption: Adoption[Conventions], channel_number: int, budget: Budget, searches: Budget) -> None:
        self._adoption, self._budget, self._searches = adoption, budget, searches
        self._center_bin = center_bin(channel_number)
        self._phase_correction = transmitter.phase_restarts(TYPE_B.header_symbols, channel_number).conj().reshape(-1, 1)

    def read(
        self, preamble: Preamble, chirps: Array | None, samples: Array, noise_profile: Array, stages: Fields | None
    ) -> DecodedHeader | Failure:
        """The header, or why there is none. Given the chirps' samples, it tries other conventions and coherent detection too."""
        phy_type, sweep = preamble.phy_type, preamble.sweep
        if sweep not in self._adoption.open_values("b_chirp" if phy_type is TYPE_B else "chirp"):
            return Failure.OTHER_SWEEP
        carriers = cut_carriers(samples, self._phase_correction, 0.0)
        factor, channel_llrs = demod.detect_header(carriers, noise_profile)
        received, everyone = _Received(phy_type, samples, carriers, channel_llrs), self._adoption.trusted(phy_type.name)
        trusted = [conventions for conventions in everyone if conventions.sweep(phy_type.name) == sweep]
        result: DecodedHeader | Failure = Failure.HEADER_CRC
        for conventions in trusted:
            if _is_settled(result := self._decode(received, conventions)):
                break
        if chirps is not None and not _is_settled(result):
            result = (
                self._search(received, sweep) or self._coherently(received, trusted, chirps, noise_profile) or result
            )
        if isinstance(result, DecodedHeader) and _is_silence(result, chirps):
            result = Failure.HEADER_CRC
        if stages is not None:
            decoded = None if isinstance(result, Failure) else result
            conventions = decoded.conventions if decoded else (trusted or everyone)[0]
            chain = fec.header_chain(conventions, phy_type)
            differentials, llrs = demod.products(carriers) * factor, chain.deinterleave(channel_llrs)
            stages.update(
                header_carriers=carriers, header_differentials=differentials, header_llrs=llrs, header_chain=chain
            )
            stages.update(header_bits=decoded.bits if decoded else chain.read(channel_llrs)[0], conventions=conventions)
        return result

    def _search(self, received: _Received, sweep: str) -> DecodedHeader | Failure | None:
        if not self._searches.afford(received.phy_type.header_symbols):
            return None
        for conventions in phy_header.alternatives(received.phy_type, sweep, received.channel_llrs, self._adoption):
            if isinstance(decoded := self._decode(received, conventions), DecodedHeader):
                clean = decoded.bit_errors < _CLEAN_ERROR_RATE[received.phy_type.name] * received.channel_llrs.size
                if clean or not self._only_the_check_differs(decoded):
                    return replace(decoded, needs_crc=not clean)
            elif decoded is Failure.TYPE_BC:
                return decoded
        return None

    def _only_the_check_differs(self, decoded: DecodedHeader) -> bool:
        """From a confirmed set. In a noisy header that is most likely a bit error, which the coherent detector may mend."""
        kind = decoded.header.phy_type.name
        variants = (replace(decoded.conventions, header_crc=variant) for variant in CHOICES["header_crc"])
        return any(self._adoption.holds(kind, conventions) for conventions in variants)

    def _coherently(
        self, received: _Received, trusted: list[Conventions], chirps: Array, noise_profile: Array
    ) -> DecodedHeader | Failure | None:
        phy_type = received.phy_type
        for conventions in trusted:
            if not self._budget.afford(phy_type.header_symbols):
                break
            anchors = np.zeros((phy_type.header_symbols, CARRIERS), np.complex64)
            anchors[:, fec.HEADER_PILOTS] = EIGHTHS[fec.pilot_phases(conventions.pilot_pn, phy_type)[0]]
            gain = self._chirp_gain(chirps, conventions.sweep(phy_type.name))
            detector, chain = (
                self._detector(received, gain, anchors, noise_profile),
                fec.header_chain(conventions, phy_type),
            )
            for llrs in islice(detector.passes(chain, anchors), _HEADER_PASSES):
                if _is_settled(result := self._decode(received, conventions, chain.decide(llrs))):
                    return result
        return None

    def _chirp_gain(self, chirps: Array, sweep: str) -> Array:
        sent = _chirp_carriers(sweep)
        each = blanked_carriers(chirps.reshape(-1, CHIRP)) * sent.conj() / power(sent).mean()
        # A train's chirps differ in sign, and by what a frequency error rotates them.
        raw = (each * np.exp(-1j * np.angle((each * each[0].conj()).sum(axis=1, keepdims=True)))).mean(axis=0)
        return smooth_gain(raw.astype(np.complex64), float(power(np.diff(raw)).mean()) / 2)[0]

    def _detector(self, received: _Received, gain: Array, anchors: Array, noise_profile: Array) -> CoherentDetector:
        """Take the channel response from the chirp, and its delay, phase and size from the header itself."""
        carriers = received.carriers
        squares = (carriers * gain.conj() / noise_profile) ** 2
        gain = gain * np.exp(0.5j * phase_slope(squares) * OFFSETS)
        matched = carriers * gain.conj() / noise_profile
        phases = np.angle((matched**2).sum(axis=1)) / 2
        aligned = matched * np.exp(-1j * phases)[:, None]
        flips = np.where((aligned * anchors).real.sum(axis=1) < 0, -1, 1)
        rotations = (flips * np.exp(-1j * phases)).astype(np.complex64)[:, None]
        noise = 2 * float((aligned.imag**2 * noise_profile).mean() / (power(gain) / noise_profile).mean()) + TINY
        signal = max(float(power(carriers).mean()) - noise, 0.3 * noise)
        gain = (gain * np.sqrt(signal / (power(gain).mean() + TINY))).astype(np.complex64)
        windows, phase_correction = (
            cut_windows(received.samples, self._phase_correction, 0.0),
            self._phase_correction[: len(carriers)],
        )
        drift = Drift(len(carriers), self._center_bin, None)
        return CoherentDetector(
            windows * rotations,
            phase_correction * rotations,
            carriers * rotations,
            anchors[:0],
            gain,
            noise * noise_profile,
            drift,
        )

    def _decode(
        self, received: _Received, conventions: Conventions, bits: Array | None = None
    ) -> DecodedHeader | Failure:
        """With the differential detector's bits, unless others are given."""
        chain = fec.header_chain(conventions, received.phy_type)
        least_snr = _SURE_SNR if bits is None else _LEAST_SNR
        bits, differentials, wrong = chain.read(received.channel_llrs, bits)
        header = phy_header.unpack(bits, conventions, received.phy_type)
        if isinstance(header, Failure):
            return header
        line = estimate_channel(
            received.carriers, fec.header_points(differentials, conventions.pilot_pn, received.phy_type)
        )
        if line.snr < _DOUBTFUL_SNR:
            line, conventions = self._with_other_pilots(received, line, differentials, conventions)
        offset, line = correct_frequency(line, received.samples, self._phase_correction)
        if line.snr < least_snr[received.phy_type.name]:
            return Failure.HEADER_CRC
        return DecodedHeader(header, line, bits, wrong, offset, conventions)

    def _with_other_pilots(
        self, received: _Received, line: ChannelEstimate, differentials: Array, conventions: Conventions
    ) -> tuple[ChannelEstimate, Conventions]:
        """The pilots' sequence is unconfirmed, so a header that fits far better with other pilots gets those."""
        for pilot_pn in set(self._adoption.open_values("pilot_pn")) - {conventions.pilot_pn}:
            other = estimate_channel(received.carriers, fec.header_points(differentials, pilot_pn, received.phy_type))
            if other.snr > line.snr:
                line, conventions = other, replace(conventions, pilot_pn=pilot_pn)
        free = estimate_channel(received.carriers, _with_free_pilots(received.carriers, line.points))
        return free if free.snr > max(2 * line.snr, 2.5) else line, conventions


def _is_settled(result: DecodedHeader | Failure) -> bool:
    return isinstance(result, DecodedHeader) or result is Failure.TYPE_BC


def _is_silence(decoded: DecodedHeader, chirps: Array | None) -> bool:
    """Silence decodes to a header of zeros, whose CRC passes."""
    if not decoded.header.symbols and not any(decoded.header.pdu_start):
        return True
    if chirps is None or not decoded.bit_errors:  # no other word of the code comes by chance
        return False
    return bool(power(decoded.line.gain).sum() < _LEAST_LEVEL * power(chirps).mean())
