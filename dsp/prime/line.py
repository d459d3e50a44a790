"""A simulated power line: transmissions in, samples out, at any rate and without end."""

from collections.abc import Iterable, Iterator

import numpy as np

from gridsniff.dsp.blocks.impairments import CLEAN, Echoes, Impairments, Interference
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import USUAL, Conventions
from gridsniff.dsp.prime.phy import layout, transmitter
from gridsniff.dsp.prime.traffic import Transmission
from gridsniff.dsp.stream import Array

_OVERSAMPLING = 4
_RATE_HZ = layout.RATE_HZ * _OVERSAMPLING


def _baseband(traffic: Iterable[Transmission], conventions: Conventions, channel: int, chunk: int) -> Iterator[Array]:
    pending: Array = np.zeros(chunk, np.complex64)
    start = 0
    for sent in traffic:
        while (position := round(sent.start_s * _RATE_HZ) - start) >= chunk:
            yield pending[:chunk]
            pending, start = np.pad(pending[chunk:], (0, max(0, 2 * chunk - len(pending)))), start + chunk
        own = sent.conventions or conventions
        frame = transmitter.modulate(sent.pdu, sent.scheme, own, channel, _OVERSAMPLING, sent.frame_type, sent.turn)
        pending = np.pad(pending, (0, max(0, position + len(frame) - len(pending))))
        pending[position : position + len(frame)] += frame * 10 ** (sent.gain_db / 20)
    for first in range(0, len(pending), chunk):
        yield pending[first : first + chunk]
    while True:
        yield np.zeros(chunk, np.complex64)


def line_samples(
    traffic: Iterable[Transmission],
    rate_hz: float = 250e3,
    center_hz: float | None = None,
    impairments: Impairments = CLEAN,
    *,
    channel: int = 1,
    rms: float = 0.1,
    seed: int = 0,
    conventions: Conventions = USUAL,
) -> Iterator[Array]:
    """Real samples, or complex ones about `center_hz`. `rms` is that of the symbols of a sender at 0 dB."""
    tuning.require_cover([channel], rate_hz, center_hz)
    clock = 1 / (1 + impairments.clock_ppm * 1e-6)
    carrier_hz = tuning.channel_hz(channel)
    echoes = Echoes(impairments.echoes, _RATE_HZ, carrier_hz)
    room_hz = min(tuning.margin_hz(channel, rate_hz, center_hz), 36e3)
    edge_hz = layout.BAND_HZ / 2 + room_hz / 2
    resampler = Resampler(_RATE_HZ * clock, rate_hz, edge_hz, edge_hz + room_hz + 1e3)
    mixer = Mixer(carrier_hz * clock + impairments.offset_hz - (center_hz or 0), rate_hz)
    interference = Interference(impairments, rate_hz, center_hz, layout.BAND_HZ, seed)
    chunk = int(min(16384, max(64, 1e6 * _RATE_HZ / rate_hz)))
    for baseband in _baseband(traffic, conventions, channel, chunk):
        signal = mixer.process(resampler.process(echoes.process(baseband)))
        yield np.float32(rms) * interference.process(np.float32(2**0.5) * signal.real if center_hz is None else signal)
