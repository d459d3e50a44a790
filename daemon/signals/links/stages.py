"""The stages of the receiver that the image and packet links share."""

from collections.abc import Iterator

import numpy as np

from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.daemon.signals.stage import Stage, constellation, hex_dump
from gridsniff.daemon.signals.view import View
from gridsniff.dsp.blocks import loops, preamble_search
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.links.burst import ROLLOFF
from gridsniff.dsp.stream import Array, Fields, Record

_EYE_SYMBOLS, _EYE_STEPS = 120, 16


def _corrections(tapped: Fields, symbols: Array, history: Array) -> Iterator[Stage]:
    track = tapped["track"]
    period, start, samples = track.guess.samples_per_symbol, track.burst.position, tapped["samples"]
    mixed = Mixer(-track.burst.cycles, 1.0).process(samples)
    fine = preamble_search.matched(
        mixed, period, ROLLOFF, start, period / _EYE_STEPS, _EYE_STEPS * min(_EYE_SYMBOLS, len(symbols))
    )
    phases = np.repeat(history[:, loops.PHASE], loops.GROUP)
    fine = (fine * np.exp(-1j * np.resize(np.repeat(phases, _EYE_STEPS), len(fine))) / abs(track.burst.gain)).real
    if len(fine) > 2 * _EYE_STEPS:
        traces = np.lib.stride_tricks.sliding_window_view(fine, 2 * _EYE_STEPS + 1)[::_EYE_STEPS]
        yield Stage(
            "eye",
            "Eye diagram",
            "The matched filter's output, each symbol laid over the others. The wider the opening at 0, the "
            "more noise and timing error it can take.",
            {"traces": traces},
            [
                Panel(
                    "Eye",
                    "Time (symbols)",
                    "In phase (nominal RMS = 1)",
                    [Series(np.linspace(-1, 1, traces.shape[1]), traces.T)],
                )
            ],
        )
    count, blind = min(len(symbols), len(phases), 400), (start // period + 0.25) * period
    shown = {
        "No correction": preamble_search.matched(
            Mixer(-track.guess.cycles, 1.0).process(samples), period, ROLLOFF, blind, period, count
        ),
        "Frequency corrected": preamble_search.matched(mixed, period, ROLLOFF, blind, period, count),
        "Timing corrected": symbols[:count] * np.exp(1j * phases[:count]),
        "Phase corrected": symbols,
    }
    yield Stage(
        "constellations",
        "Before and after each correction",
        "A frequency error spins the points into a ring, a timing error smears them, and a phase error tilts them.",
        {title.lower().replace(" ", "_"): points for title, points in shown.items()},
        [constellation(title, points) for title, points in shown.items() if len(points)],
    )


def _stages(tapped: Fields, record: Fields | None) -> Iterator[Stage]:
    track, rate_hz, result = tapped["track"], tapped["rate_hz"], tapped["result"]
    period, lags_ms = track.guess.samples_per_symbol, 1e3 * tapped["correlation_at"] / rate_hz
    yield Stage(
        "correlation",
        "Finding the burst",
        "The steps from symbol to symbol are compared with the known opening. The peak is its start, whatever the carrier's offset.",
        {"lag_ms": lags_ms, "score": tapped["correlation"]},
        [
            Panel(
                "Correlation",
                "From the burst's start (ms)",
                "Score (about 1 for a match)",
                [Series(lags_ms, tapped["correlation"])],
            )
        ],
    )
    if tapped["history"]:
        symbols, history = np.concatenate(tapped["symbols"]), np.concatenate(tapped["history"])
        counts = loops.GROUP * np.arange(1, len(history) + 1)
        offset_hz = (track.burst.cycles + history[:, loops.TURN] / (2 * np.pi * period)) * rate_hz
        slip = (history[:, loops.POSITION] - track.burst.position) / period - counts
        yield Stage(
            "loops",
            "The loops",
            "The carrier loop should settle on one frequency. The timing loop's drift is the error between the two radios' clocks.",
            {"symbol": counts, "carrier_hz": offset_hz, "timing_symbols": slip, "symbols": symbols},
            [
                Panel("Carrier loop", "Time (symbols)", "Carrier (Hz)", [Series(counts, offset_hz)]),
                Panel("Timing loop", "Time (symbols)", "Drift (symbols)", [Series(counts, slip)]),
            ],
        )
        yield from _corrections(tapped, symbols, history)
    if isinstance(result, Record) and result.kind == "image":
        picture = Panel(
            "Received",
            "Column (pixels)",
            "Row (pixels)",
            picture=result.data.squeeze(axis=2) if result.data.shape[2] == 1 else result.data,
        )
        yield Stage(
            "image",
            "The image",
            "Pixels have no check, so errors show as specks; black is what never came.",
            {"image": result.data},
            [picture],
            fields=result.fields,
        )
    elif isinstance(result, Record):
        payload, fields = (
            bytes.fromhex(result.fields["payload"]),
            {key: value for key, value in result.fields.items() if key != "payload"},
        )
        yield Stage(
            "bytes",
            "The packet",
            "Its CRC says whether it arrived whole.",
            {"payload": np.frombuffer(payload, np.uint8)},
            fields=fields,
            text=hex_dump(payload),
        )


class BurstView(View):
    spectrum_hint = (
        "The signal is one hump, a little wider than its symbol rate; a line at the centre is the radio's own DC."
    )

    def stages(self, tapped: Fields, record: Fields | None) -> Iterator[Stage]:
        return _stages(tapped, record)
