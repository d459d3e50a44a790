"""The G3 receiver's stages, from what its tap gave for one preamble."""

from collections.abc import Iterator

import numpy as np

from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.daemon.signals.g3.text import TEXT
from gridsniff.daemon.signals.stage import Bits, Stage, constellation, in_db
from gridsniff.daemon.signals.view import LineView, bytes_stage
from gridsniff.dsp.coding import convolutional
from gridsniff.dsp.g3.phy import params
from gridsniff.dsp.g3.phy.sync import LENGTH
from gridsniff.dsp.stream import Array, Fields


def _preamble(scores: Array) -> Stage:
    lags_ms = 1e3 * (np.arange(len(scores)) - LENGTH) / params.RATE_HZ
    return Stage(
        "correlation",
        "Finding the preamble",
        "The signal's phase is compared with the whole preamble. Its symbols repeat, so there is a comb, and the tallest tooth counts.",
        {"lag_ms": lags_ms, "score": scores},
        [Panel("Correlation", "Delay from the start (ms)", "Score (about 1 for a match)", [Series(lags_ms, scores)])],
    )


def _channel(tapped: Fields) -> Stage:
    line, kilohertz = tapped["decoded"].line, tapped["bins"] * params.SPACING_HZ / 1e3
    snr_db = in_db(np.abs(line.gain) ** 2 / line.noise)
    panels = [Panel("By carrier", "Frequency (kHz)", "SNR (dB)", [Series(kilohertz, snr_db, style="o-")])]
    if (errors := tapped.get("symbol_errors")) is not None:
        panels.append(
            Panel("By symbol", "Payload symbol (from 0)", "MER (dB)", [Series(np.arange(len(errors)), -in_db(errors))])
        )
    return Stage(
        "channel",
        "The channel",
        "Each carrier as the header shows it; masked ones are missing. Dips that come again and again over time follow the mains.",
        {"frequency_khz": kilohertz, "gain": line.gain, "noise": line.noise},
        panels,
    )


def _constellations(tapped: Fields) -> Stage:
    shown = {"header_steps": tapped["header_differentials"]} | (
        {"payload_steps": tapped["differentials"]} if "differentials" in tapped else {}
    )
    return Stage(
        "constellations",
        "Constellations",
        "Each carrier against itself a symbol before, or in coherent mode against the channel. Look for 2, 4 or 8 separate clouds.",
        shown,
        [constellation(name.replace("_", " ").capitalize(), points) for name, points in shown.items()],
    )


def _bits(tapped: Fields) -> Stage:
    bits: dict[str, Bits] = {}
    for name, prefix in (("header", "header_"), ("payload", "")):
        if f"{prefix}bits" in tapped:
            decoded = tapped[f"{prefix}bits"]
            received = (tapped[f"{prefix}llrs"][: 2 * len(decoded)] < 0).view(np.uint8)
            bits |= {
                f"{name}_deinterleaved": Bits(received, received != convolutional.encode(decoded)),
                f"{name}_decoded": Bits(decoded),
            }
    explanation = (
        "After the copies are added up, and after the Viterbi decoder. Reed-Solomon and the descrambler come next."
    )
    return Stage("bits", "From differential symbols to bits", explanation, bits=bits)


class G3View(LineView):
    spectrum_hint = "A G3 frame is a flat block from 36 to 91 kHz, whose preamble shows as 36 lines."

    def spans(self, tapped: Fields) -> list[tuple[float, float, str]]:
        symbols = params.header_symbols(tapped["decoded"].carriers if tapped["decoded"] else params.ALL_CARRIERS)
        edges = [
            0,
            params.PREAMBLE / params.CLOCK_HZ,
            params.frame_ticks(symbols) / params.CLOCK_HZ,
            tapped["duration_s"],
        ]
        names = ("preamble", "header", "payload")[: 2 + ("bits" in tapped)]
        return [
            (tapped["offset_s"] + edges[n], tapped["offset_s"] + edges[n + 1], name) for n, name in enumerate(names)
        ]

    def stages(self, tapped: Fields, record: Fields | None) -> Iterator[Stage]:
        yield _preamble(tapped["correlation"])
        if tapped["decoded"]:
            yield _channel(tapped)
        if "header_differentials" in tapped:
            yield from (_constellations(tapped), _bits(tapped))
        if record:
            fields = {key: record[key] for key in ("phy", "integrity", "mac", "quality")}
            yield Stage(
                "fields", "Header and MAC fields", "The FCS says whether the frame arrived whole.", fields=fields
            )
            yield bytes_stage(record, "From the segment control to the FCS")

    def content(self, record: Fields) -> str:
        return TEXT.summary(record)


VIEW = G3View()
