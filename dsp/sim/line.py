"""A simulated power line: frames at baseband in, samples out, at any rate and without end."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks.impairments import Echoes, Impairments, Interference
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.sim.noise import LineNoise
from gridsniff.dsp.stream import Array


class Band(NamedTuple):
    baseband_hz: float  # the frames' rate
    carrier_hz: float
    width_hz: float
    room_hz: float  # between its edge and the edge of what is sampled


def _baseband(frames: Iterable[tuple[float, Array]], rate_hz: float, chunk: int) -> Iterator[Array]:
    pending: Array = np.zeros(chunk, np.complex64)
    start = 0
    for start_s, frame in frames:
        while (position := round(start_s * rate_hz) - start) >= chunk:
            yield pending[:chunk]
            pending, start = np.pad(pending[chunk:], (0, max(0, 2 * chunk - len(pending)))), start + chunk
        pending = np.pad(pending, (0, max(0, position + len(frame) - len(pending))))
        pending[position : position + len(frame)] += frame
    for first in range(0, len(pending), chunk):
        yield pending[first : first + chunk]
    while True:
        yield np.zeros(chunk, np.complex64)


def on_the_line(
    frames: Iterable[tuple[float, Array]],
    band: Band,
    rate_hz: float,
    center_hz: float | None,
    impairments: Impairments,
    rms: float,
    seed: int,
) -> Iterator[Array]:
    """Each frame comes with its start. Real samples, or complex ones about `center_hz`."""
    clock = 1 / (1 + impairments.clock_ppm * 1e-6)
    echoes, room_hz = Echoes(impairments.echoes, band.baseband_hz, band.carrier_hz), min(band.room_hz, 36e3)
    edge_hz = band.width_hz / 2 + room_hz / 2
    resampler = Resampler(band.baseband_hz * clock, rate_hz, edge_hz, edge_hz + room_hz + 1e3)
    mixer = Mixer(band.carrier_hz * clock + impairments.offset_hz - (center_hz or 0), rate_hz)
    interference = Interference(impairments, rate_hz, center_hz, band.width_hz, seed)
    noise = LineNoise(impairments, rate_hz, center_hz, (band.carrier_hz, band.width_hz), seed)
    chunk = int(min(16384, max(64, 1e6 * band.baseband_hz / rate_hz)))
    for baseband in _baseband(frames, band.baseband_hz, chunk):
        signal = noise.switched(mixer.process(resampler.process(echoes.process(baseband))))
        yield np.float32(rms) * noise.process(
            interference.process(np.float32(2**0.5) * signal.real if center_hz is None else signal)
        )
