"""Builds PRIME frames as complex baseband whose symbols have a mean power of 1."""

import zlib
from functools import lru_cache

import numpy as np

from gridsniff.dsp.line.phase_steps import EIGHTHS
from gridsniff.dsp.prime.conventions import USUAL, Conventions
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy import section
from gridsniff.dsp.prime.phy.layout import (
    CARRIERS,
    CHIRP,
    FFT_SIZE,
    GUARD,
    OFFSETS,
    SYMBOL,
    TYPE_A,
    Scheme,
)
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array

CHIRP_GAIN = 10 ** (3 / 20)


def chirp(sweep: str = "up", oversampling: int = 1) -> Array:
    """At unit amplitude."""
    progress = np.arange(CHIRP * oversampling) / (CHIRP * oversampling)
    turns = (CARRIERS - 1) / 2 * progress * (progress - 1)
    samples: Array = np.exp(2j * np.pi * (turns if sweep == "up" else -turns))
    return samples.astype(np.complex64)


def _header_phases(header: phy_header.Header, conventions: Conventions) -> Array:
    head = section.header_section(conventions, header.form)
    return section.header_phases(
        head.steps(head.encode(phy_header.pack(header, conventions))), conventions, header.form
    )


def lead_phases(header: phy_header.Header, conventions: Conventions) -> Array:
    """Of the type A header that makes this type B frame a BC."""
    return _header_phases(phy_header.Header.before(header), conventions)


def frame_phases(header: phy_header.Header, pdu: bytes, conventions: Conventions) -> Array:
    payload = section.payload_section(header, conventions)
    bits = np.unpackbits(np.frombuffer(pdu[len(header.pdu_start) :].ljust(payload.used_bits // 8, b"\0"), np.uint8))
    steps = payload.steps(payload.encode(bits))
    return np.vstack((_header_phases(header, conventions), section.payload_phases(steps, conventions, header.form)))


def carrier_phases(pdu: bytes, scheme: Scheme, conventions: Conventions = USUAL, frame_type: str = "A") -> Array:
    """Every carrier of every symbol, in eighths of a turn."""
    return frame_phases(phy_header.Header.for_pdu(pdu, scheme, frame_type), pdu, conventions)


@lru_cache(maxsize=32)
def symbol_turns(symbols: int, channel: int) -> Array:
    """A modem may restart its carriers in each symbol; a mixer runs on. This is the difference, symbol by symbol."""
    turns: Array = np.exp(-2j * np.pi * center_bin(channel) * SYMBOL / FFT_SIZE * np.arange(symbols))
    return turns.astype(np.complex64)


def _symbols(phases: Array, channel: int, oversampling: int, turn: float | None) -> Array:
    count = len(phases)
    turns = (
        np.random.default_rng(zlib.crc32(phases.tobytes())).random(count) if turn is None else turn * np.arange(count)
    )
    spectra = np.zeros((count, FFT_SIZE * oversampling), np.complex64)
    spectra[:, OFFSETS] = EIGHTHS[phases] * (symbol_turns(count, channel) * np.exp(2j * np.pi * turns))[:, None]
    bodies = np.fft.ifft(spectra, norm="forward") / CARRIERS**0.5
    return np.hstack((bodies[:, -GUARD * oversampling :], bodies)).ravel()


def modulate(
    pdu: bytes,
    scheme: Scheme,
    conventions: Conventions = USUAL,
    channel: int = 1,
    oversampling: int = 1,
    frame_type: str = "A",
    turn: float | None = 0.0,
) -> Array:
    """`turn` is the step of the symbols' common phase, in turns, from carriers that restart. None makes it random."""
    header, parts = phy_header.Header.for_pdu(pdu, scheme, frame_type), []
    if frame_type == "BC":
        lead = lead_phases(header, conventions)
        parts += [CHIRP_GAIN * chirp(conventions.chirp, oversampling), _symbols(lead, channel, oversampling, turn)]
    sweep = CHIRP_GAIN * chirp(conventions.sweep(frame_type), oversampling)
    parts += [sweep] if header.form is TYPE_A else [sweep, sweep, sweep, -sweep]
    parts.append(_symbols(carrier_phases(pdu, scheme, conventions, frame_type), channel, oversampling, turn))
    return np.concatenate(parts, dtype=np.complex64)
