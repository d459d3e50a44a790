"""Builds G3 frames as complex baseband at the full clock, about bin 40. Their symbols have a mean power of 1."""

import numpy as np

from gridsniff.dsp.coding.pn import pn127
from gridsniff.dsp.g3.conventions import USUAL, Conventions
from gridsniff.dsp.g3.phy import fec
from gridsniff.dsp.g3.phy import header as phy_header
from gridsniff.dsp.g3.phy.params import (
    ALL_CARRIERS,
    BINS,
    CENTER_BIN,
    FFT_SIZE,
    HEADER_START,
    OVERLAP,
    PREAMBLE,
    PREFIX,
    SYMBOL,
    SYNCP,
    Carriers,
    frame_ticks,
)
from gridsniff.dsp.line.dpsk import EIGHTHS
from gridsniff.dsp.stream import Array

_PREAMBLE_GAIN = 2**0.5
_RISE = (np.sin(np.pi / 2 * np.arange(OVERLAP) / OVERLAP) ** 2).astype(np.float32)


def _bodies(points: Array, carriers: Carriers) -> Array:
    spectra = np.zeros((len(points), FFT_SIZE), np.complex64)
    spectra[:, BINS[list(carriers)]] = points * SYNCP[list(carriers)]
    bodies: Array = np.fft.ifft(spectra, norm="forward") / len(carriers) ** 0.5
    return bodies


def _tapered(samples: Array) -> Array:
    samples[..., :OVERLAP] *= _RISE
    samples[..., -OVERLAP:] *= _RISE[::-1]
    return samples


def _down(samples: Array) -> Array:
    mixed: Array = samples * np.exp(-2j * np.pi * CENTER_BIN / FFT_SIZE * np.arange(len(samples)))
    return mixed.astype(np.complex64)


def _preamble(carriers: Carriers) -> Array:
    signs = np.repeat([[1], [-1]], [8, 2], axis=0) * np.ones(len(carriers))
    return _tapered(_PREAMBLE_GAIN * _bodies(signs, carriers).ravel()[:PREAMBLE])


def preamble() -> Array:
    return _down(_preamble(ALL_CARRIERS))


def _summed(differentials: Array) -> Array:
    phases: Array = differentials.cumsum(axis=0) % 8
    return phases


def carrier_phases(header: phy_header.Header, mpdu: bytes, conventions: Conventions, carriers: Carriers) -> Array:
    """Every symbol after the preamble, in eighths of a turn from SYNCP."""
    head = fec.header_chain(carriers, conventions.interleaver)
    differentials = head.differentials(phy_header.pack(header, conventions.header_scramble))[0]
    if header.is_reply:
        return _summed(differentials)
    payload = fec.payload_chain(header, carriers, conventions.interleaver)
    own = payload.differentials(fec.protect(mpdu, header.scheme.parity, conventions.scramble))[0]
    filler = pn127(2 * int((~payload.carries).sum())).reshape(-1, 2)
    own[~payload.carries] = 4 * filler[:, 0] + 2 * filler[:, 1] * header.coherent
    if header.coherent:
        return np.vstack((_summed(differentials), np.full_like(own[:1], 4), np.zeros_like(own[:1]), own))
    return _summed(np.vstack((differentials, own)))


def modulate(
    header: phy_header.Header, mpdu: bytes = b"", conventions: Conventions = USUAL, carriers: Carriers = ALL_CARRIERS
) -> Array:
    """`mpdu` must fill the header's block, less the parity."""
    bodies = _bodies(EIGHTHS[carrier_phases(header, mpdu, conventions, carriers)], carriers)
    symbols = _tapered(np.hstack((bodies[:, -PREFIX:], bodies)))
    frame = np.pad(_preamble(carriers), (0, frame_ticks(len(symbols)) - PREAMBLE))
    for number, symbol in enumerate(symbols):
        frame[HEADER_START + number * SYMBOL :][: len(symbol)] += symbol
    return _down(frame)
