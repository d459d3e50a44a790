"""Builds PRIME frames as complex baseband whose symbols have a mean power of 1."""

import zlib
from functools import lru_cache

import numpy as np

from gridsniff.dsp.prime.conventions import USUAL, Conventions
from gridsniff.dsp.prime.phy import fec
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.params import (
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
    cycles = (CARRIERS - 1) / 2 * progress * (progress - 1)
    samples: Array = np.exp(2j * np.pi * (cycles if sweep == "up" else -cycles))
    return samples.astype(np.complex64)


def _header_points(header: phy_header.Header, conventions: Conventions) -> Array:
    chain = fec.header_chain(conventions, header.phy_type)
    differentials = chain.differentials(chain.encode(phy_header.pack(header, conventions)))
    return fec.header_points(differentials, conventions.pilot_pn, header.phy_type)


def lead_points(header: phy_header.Header, conventions: Conventions) -> Array:
    """Of the type A header that makes this type B frame a BC."""
    return _header_points(phy_header.Header.before(header), conventions)


def frame_points(header: phy_header.Header, pdu: bytes, conventions: Conventions) -> Array:
    """Every carrier of every symbol."""
    chain = header.payload_chain(conventions)
    bits = np.unpackbits(np.frombuffer(pdu[len(header.pdu_start) :].ljust(chain.used_bits // 8, b"\0"), np.uint8))
    payload = fec.payload_points(chain.differentials(chain.encode(bits)), conventions.pilot_pn, header.phy_type)
    return np.vstack((_header_points(header, conventions), payload))


@lru_cache(maxsize=32)
def phase_restarts(symbols: int, channel: int) -> Array:
    """A modem may restart its carriers in each symbol; a mixer runs on. This is the difference, symbol by symbol."""
    rotations: Array = np.exp(-2j * np.pi * center_bin(channel) * SYMBOL / FFT_SIZE * np.arange(symbols))
    return rotations.astype(np.complex64)


def _symbols(points: Array, channel: int, oversampling: int, turn: float | None) -> Array:
    count, seed = len(points), zlib.crc32(points.tobytes())
    cycles = np.random.default_rng(seed).random(count) if turn is None else turn * np.arange(count)
    spectra = np.zeros((count, FFT_SIZE * oversampling), np.complex64)
    spectra[:, OFFSETS] = points * (phase_restarts(count, channel) * np.exp(2j * np.pi * cycles))[:, None]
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
        lead = lead_points(header, conventions)
        parts += [CHIRP_GAIN * chirp(conventions.chirp, oversampling), _symbols(lead, channel, oversampling, turn)]
    sweep = CHIRP_GAIN * chirp(conventions.sweep(frame_type), oversampling)
    parts += [sweep] if header.phy_type is TYPE_A else [sweep, sweep, sweep, -sweep]
    parts.append(_symbols(frame_points(header, pdu, conventions), channel, oversampling, turn))
    return np.concatenate(parts, dtype=np.complex64)
