"""Says why a frame probably failed, by looking at its samples and by trying the receiver in other ways."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import signal

from gridsniff.daemon.signals.prime.options import Options
from gridsniff.daemon.signals.view import Failure, clipping
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.phy.params import BAND_HZ
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.dsp.units import format_hz

_USUAL_RATES_HZ = (
    192e3,
    200e3,
    250e3,
    256e3,
    312.5e3,
    384e3,
    400e3,
    500e3,
    625e3,
    1e6,
    1.024e6,
    1.25e6,
    2e6,
    2.048e6,
    2.5e6,
    4e6,
    5e6,
    10e6,
)
_REASONS = {
    "cut": "The capture is cut, or has a gap, before the frame ends. Record for longer, or add scopes.",
    "type_bc": "This header opens a type BC frame, and its type B part was not found.",
    "several_channels": "This frame spans several channels, which is counted and not decoded.",
    "unknown_scheme": "The header names a scheme that this frame type does not have.",
}


def _tone(block: SampleBlock, channel: int) -> Iterator[str]:
    frequencies, density = signal.welch(
        block.samples,
        block.rate_hz,
        nperseg=min(len(block.samples), round(block.rate_hz / 250)),
        return_onesided=not block.is_complex,
    )
    inside = np.abs(frequencies + block.center_hz - tuning.channel_hz(channel)) < BAND_HZ / 2
    if inside.any() and density[inside].max() > 6 * np.median(density[inside]) > 0:
        at_hz = frequencies[inside][density[inside].argmax()] + block.center_hz
        yield f"An interfering tone lies in the band, near {at_hz / 1e3:.1f} kHz. Uncoded frames seldom survive one."


def frame_causes(tapped: Fields, record: Fields | None, block: SampleBlock) -> list[str]:
    result = tapped["result"]
    if isinstance(result, str) and result in _REASONS:
        return [_REASONS[result]]
    causes = [*clipping(block), *_tone(block, tapped["channel"])]
    if record and not causes:
        scheme, quality = result.header.scheme, record["quality"]
        if (quality["mer_db"] or 0) < scheme.textbook_snr_db + 2:
            return [
                f"The signal is too weak or too distorted: its MER is {quality['mer_db']} dB, and {scheme.name} "
                f"wants about {scheme.textbook_snr_db} dB."
            ]
    return causes or ["Noise, an impulse or another sender spoiled " + ("some symbols." if record else "the header.")]


def _headers(block: SampleBlock, options: Options, conventions: dict[str, str]) -> tuple[int, int]:
    """How many headers pass, and how many chirps are found."""
    passed: list[bool] = []
    arguments: Fields = options.arguments(live=False) | {"conventions": conventions, "effort": 0}
    decoder = PrimeDecoder(**arguments, tap=lambda name, tapped: passed.append(tapped["header"] is not None))
    try:
        decoder.feed(block)
        decoder.flush()
    except InputError:  # this rate cannot hold the band
        return 0, 0
    return sum(passed), len(passed)


def remedy(block: SampleBlock, options: Options) -> str | None:
    """For a capture in which no header passes: the setting with which most do, if any."""
    trials: list[tuple[int, int, str]] = []
    if options.conventions:
        advice = "The sender does not use the conventions that were given. Leave out --convention, and they are found"
        trials.append((_headers(block, options, {})[0], 0, advice))
    for rate_hz in _USUAL_RATES_HZ:
        advice = f"The sample rate is wrong: it is {format_hz(rate_hz, 'S/s')}. Decode with --rate {rate_hz:.0f}"
        trials.append((_headers(replace(block, rate_hz=rate_hz), options, options.conventions)[0], -1, advice))
    if block.is_complex:
        mirrored = replace(block, samples=block.samples.conj())
        trials.append(
            (
                _headers(mirrored, options, options.conventions)[0],
                -1,
                "The spectrum is mirrored. Add or remove --inverted",
            )
        )
    passed, _, advice = max(trials)
    return f"{advice}." if passed else None


def causes(failure: Failure, options: Options) -> list[str]:
    if not failure.headers and failure.result not in ("cut", "type_bc", "several_channels"):
        for tried in failure.segments:
            if advice := remedy(tried, options):
                return [advice]
    if failure.tapped:
        return frame_causes(failure.tapped, failure.record, failure.shown)
    nothing = "No chirp was found, at this or any usual rate. Check the wiring, --format and --channel."
    return [*clipping(failure.shown), nothing]
