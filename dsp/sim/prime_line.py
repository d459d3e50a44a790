"""PRIME on a simulated power line."""

from collections.abc import Iterable, Iterator

from gridsniff.dsp.blocks.impairments import CLEAN, Impairments
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import USUAL, Conventions
from gridsniff.dsp.prime.phy import params, transmitter
from gridsniff.dsp.sim.line import Band, on_the_line
from gridsniff.dsp.sim.prime_traffic import Transmission
from gridsniff.dsp.stream import Array

_OVERSAMPLING = 4
_RATE_HZ = params.RATE_HZ * _OVERSAMPLING


def _frames(traffic: Iterable[Transmission], conventions: Conventions, channel: int) -> Iterator[tuple[float, Array]]:
    for sent in traffic:
        own = sent.conventions or conventions
        frame = transmitter.modulate(sent.pdu, sent.scheme, own, channel, _OVERSAMPLING, sent.frame_type, sent.turn)
        yield sent.start_s, frame * 10 ** (sent.gain_db / 20)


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
    band = Band(_RATE_HZ, tuning.channel_hz(channel), params.BAND_HZ, tuning.margin_hz(channel, rate_hz, center_hz))
    return on_the_line(_frames(traffic, conventions, channel), band, rate_hz, center_hz, impairments, rms, seed)
