"""Sends transport packets on the centre segment, between neighbours that carry random QPSK."""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np
from scipy import fft

from gridsniff.dsp.blocks.delays import Delays
from gridsniff.dsp.blocks.impairments import CLEAN, Impairments, over_the_air
from gridsniff.dsp.coding import convolutional, reed_solomon
from gridsniff.dsp.isdbt import tables, tmcc, transport
from gridsniff.dsp.isdbt.layout import BAND_HZ, FRAME_SYMBOLS, PACKET_BYTES, RATE_HZ, Geometry, Layer, dispersal
from gridsniff.dsp.stream import Array

_OVERSAMPLING = 2
_RMS = 0.12
_DATA_PID = 0x0100


def filler_packets(seed: int = 0, name: str = "gridsniff") -> Iterator[bytes]:
    """Random data in one named program, with no PAT, as one-seg is broadcast."""
    random, label = np.random.default_rng(seed), name.encode("iso8859-15")
    descriptor = bytes((transport.SERVICE_DESCRIPTOR, len(label) + 3, 0xC0, 0, len(label))) + label
    sdt = b"\x00\x01\xff\x00\x01\xfc" + (0x8000 | len(descriptor)).to_bytes(2) + descriptor
    pmt = b"\xff\xff\xf0\x00\x06" + (0xE000 | _DATA_PID).to_bytes(2) + b"\xf0\x00"
    for number in count():
        yield transport.section_packet(transport.ONE_SEG_PMT_PIDS[0], number, transport.PMT_TABLE, 1, pmt)
        yield transport.section_packet(transport.SDT_PID, number, transport.SDT_TABLE, 1, sdt)
        for counter in range(48):
            yield b"\x47" + _DATA_PID.to_bytes(2) + bytes((0x10 | counter % 16,)) + random.bytes(PACKET_BYTES - 4)


def _data_frames(packets: Iterator[bytes], geometry: Geometry, layer: Layer) -> Iterator[Array]:
    """Each frame's data values by symbol. Each interleaver is padded so that, with the receiver's, it takes whole frames."""
    per_frame, delays = layer.frame_packets(geometry), layer.time_delays(geometry)
    by_byte = Delays(17 * (np.arange(12) + per_frame - 11), np.uint8)
    by_bit = Delays(layer.bit_delays + FRAME_SYMBOLS * geometry.data_carriers - 120, np.uint8)
    by_time = Delays(delays + -delays.max() % FRAME_SYMBOLS, np.uint8)
    history = np.zeros(convolutional.MEMORY, np.uint8)
    while True:
        words = reed_solomon.encode(
            np.frombuffer(b"".join(islice(packets, per_frame)), np.uint8).reshape(-1, PACKET_BYTES)
        )
        bits = np.unpackbits(by_byte.process(np.roll(words, -1, axis=1) ^ dispersal(per_frame)))
        coded, history = convolutional.encode(bits, history), bits[-convolutional.MEMORY :]
        sent = by_time.process(by_bit.process(coded.reshape(-1, len(layer.kept))[:, layer.kept]))
        signs = 1 - 2 * sent.reshape(FRAME_SYMBOLS, -1, layer.bits).astype(np.float32)
        axes = signs * 0.5**0.5 if layer.bits == 2 else signs[..., :2] * (2 + signs[..., 2:4]) * 0.1**0.5
        yield axes[..., 0] + 1j * axes[..., 1]


def lead_in_frames(geometry: Geometry, layer: Layer) -> int:
    """How many frames the transmitter's interleavers take to fill."""
    return 2 - (-int(layer.time_delays(geometry).max()) // FRAME_SYMBOLS)


def _waveforms(
    packets: Iterator[bytes], geometry: Geometry, signalled: tmcc.Tmcc, layer: Layer, seed: int
) -> Iterator[Array]:
    random, size, symbols = np.random.default_rng(seed), geometry.fft_size * _OVERSAMPLING, np.arange(FRAME_SYMBOLS)
    beside = np.arange(-geometry.carriers, geometry.carriers)
    for number, data in enumerate(
        islice(_data_frames(packets, geometry, layer), lead_in_frames(geometry, layer), None)
    ):
        carriers = np.tile(geometry.pilots.astype(np.complex64), (FRAME_SYMBOLS, 1))
        carriers[symbols[:, None], geometry.data_places[symbols % 4]] = data
        flips = np.cumsum(tmcc.frame_bits(signalled, geometry.mode, bool(number % 2))) % 2
        carriers[:, tables.TMCC_CARRIERS[geometry.mode]] *= (1 - 2.0 * flips)[:, None]
        carriers[:, tables.AC_CARRIERS[geometry.mode]] *= (1 - 2.0 * (symbols % 2))[:, None]
        spectra = np.zeros((FRAME_SYMBOLS, size), np.complex64)
        spectra[:, beside] = np.array([1, 1j, -1, -1j], np.complex64)[
            random.integers(0, 4, (FRAME_SYMBOLS, len(beside)))
        ]
        spectra[:, geometry.offsets] = carriers
        bodies = fft.ifft(spectra, norm="forward") / np.float32(np.linalg.norm(carriers) / FRAME_SYMBOLS**0.5)
        yield np.hstack((bodies[:, -geometry.guard * _OVERSAMPLING :], bodies)).ravel()


def broadcast(
    packets: Iterator[bytes],
    geometry: Geometry,
    layer: Layer,
    rate_hz: float = RATE_HZ,
    impairments: Impairments = CLEAN,
    *,
    alarm: bool = False,
    seed: int = 0,
) -> Iterator[Array]:
    """Samples without end, from packets without end. The SNR is the centre segment's C/N."""
    signalled = tmcc.Tmcc((layer, Layer("64qam", "3/4", 0, 12), None), alarm=alarm)
    frames = _waveforms(packets, geometry, signalled, layer, seed)
    for chunk in over_the_air(frames, RATE_HZ * _OVERSAMPLING, rate_hz, BAND_HZ, impairments, seed, 1.2 * BAND_HZ):
        yield chunk * np.float32(_RMS)
