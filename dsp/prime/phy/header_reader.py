"""Reads the header after a chirp: differentially, and coherently if that fails."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy import channel, differential, quality, section, transmitter
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.budget import Budget
from gridsniff.dsp.prime.phy.coherent import CoherentDetector
from gridsniff.dsp.prime.phy.layout import (
    CARRIERS,
    HEADER_SYMBOLS,
    OFFSETS,
)
from gridsniff.dsp.prime.phy.symbols import blanked_carriers, cut_carriers, cut_windows
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array, Fields

_LEAST_HEADER_SNR = 0.7  # noise that passes the CRC by chance fits worse than this
_HEADER_PASSES = 4
_LEAKAGE = 0.3  # SNR x turn^2, at which it costs 0.1 dB


class HeaderFit(NamedTuple):
    """A header that passed its check, and what its symbols say of the line."""

    header: phy_header.Header
    line: quality.Fit
    bit_errors: int


class HeaderReader:
    def __init__(self, conventions: Conventions, channel_number: int, has_oscillator: bool, budget: Budget) -> None:
        self._conventions = conventions
        self._center_bin, self._has_oscillator = center_bin(channel_number), has_oscillator
        self._header = section.header_section(conventions)
        self._restart = transmitter.symbol_turns(HEADER_SYMBOLS, channel_number).conj().reshape(-1, 1)
        self._chirp = channel.spectra(transmitter.chirp(conventions))
        self._anchors = np.zeros((HEADER_SYMBOLS, CARRIERS), np.complex64)
        self._pilots = section.pilot_phases(conventions)[0]
        self._anchors[:, section.HEADER_PILOTS] = section.EIGHTHS[self._pilots]
        self._budget = budget

    def read(self, chirp: Array | None, samples: Array, shape: Array, stages: Fields | None) -> HeaderFit | str:
        """The header, or why there is none. Given the chirp's samples, it tries the coherent detector too."""
        carriers = cut_carriers(samples, self._restart, 0.0)
        steps, air = differential.header_steps(carriers, shape)
        llrs = self._header.from_air(air)
        bits = self._header.decide(llrs)
        if stages is not None:
            stages.update(header_carriers=carriers, header_steps=steps, header_llrs=llrs, header_bits=bits)
        result = self._fit_header(bits, llrs, carriers, samples)
        if (
            isinstance(result, HeaderFit)
            or result == "type_bc"
            or chirp is None
            or not self._budget.afford(HEADER_SYMBOLS)
        ):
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
