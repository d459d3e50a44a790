"""Builds PRIME frames as complex baseband whose symbols have a mean power of 1."""

import numpy as np

from gridsniff.dsp.prime.conventions import USUAL, Conventions
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy import section
from gridsniff.dsp.prime.phy.layout import (
    CARRIERS,
    CHIRP,
    FFT_SIZE,
    GUARD,
    HEADER_PDU_BYTES,
    OFFSETS,
    SYMBOL,
    Scheme,
)
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array

CHIRP_GAIN = 10 ** (3 / 20)


def chirp(conventions: Conventions = USUAL, oversampling: int = 1) -> Array:
    """The preamble at unit amplitude."""
    progress = np.arange(CHIRP * oversampling) / (CHIRP * oversampling)
    turns = (CARRIERS - 1) / 2 * progress * (progress - 1)
    sweep: Array = np.exp(2j * np.pi * (turns if conventions.chirp == "up" else -turns))
    return sweep.astype(np.complex64)


def carrier_phases(pdu: bytes, scheme: Scheme, conventions: Conventions = USUAL) -> Array:
    """Every carrier of every symbol, in eighths of a turn."""
    header = phy_header.Header.for_pdu(pdu, scheme)
    head, payload = section.header_section(conventions), section.payload_section(header, conventions)
    bits = np.unpackbits(np.frombuffer(pdu[HEADER_PDU_BYTES:].ljust(payload.used_bits // 8, b"\0"), np.uint8))
    header_steps = head.steps(head.encode(phy_header.pack(header, conventions)))
    return np.vstack(
        (
            section.header_phases(header_steps, conventions),
            section.payload_phases(payload.steps(payload.encode(bits)), conventions),
        )
    )


def symbol_turns(symbols: int, channel: int) -> Array:
    """A modem restarts its carriers in each symbol; a mixer runs on. This is the difference, symbol by symbol."""
    turns: Array = np.exp(-2j * np.pi * center_bin(channel) * SYMBOL / FFT_SIZE * np.arange(symbols))
    return turns.astype(np.complex64)


def modulate(
    pdu: bytes, scheme: Scheme, conventions: Conventions = USUAL, channel: int = 1, oversampling: int = 1
) -> Array:
    phases = carrier_phases(pdu, scheme, conventions)
    spectra = np.zeros((len(phases), FFT_SIZE * oversampling), np.complex64)
    spectra[:, OFFSETS] = section.EIGHTHS[phases] * symbol_turns(len(phases), channel)[:, None]
    bodies = np.fft.ifft(spectra, norm="forward") / CARRIERS**0.5
    symbols = np.hstack((bodies[:, -GUARD * oversampling :], bodies))
    return np.concatenate((CHIRP_GAIN * chirp(conventions, oversampling), symbols.ravel()), dtype=np.complex64)
