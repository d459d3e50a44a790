"""The one-seg receiver's stages."""

from collections.abc import Iterator

import numpy as np

from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.daemon.signals.stage import Bits, Stage, constellation, in_db
from gridsniff.daemon.signals.view import View
from gridsniff.dsp.isdbt.layout import RATE_HZ
from gridsniff.dsp.stream import Fields

_MOST_BATCHES = 1 << 16


def _stages(tapped: Fields, record: Fields | None) -> Iterator[Stage]:
    found = tapped["found"]
    geometry, delays_us = found.geometry, 1e6 * np.arange(len(found.correlation)) / RATE_HZ
    yield Stage(
        "correlation",
        "The guard correlation",
        f"A symbol's guard repeats its end. Only mode {geometry.mode} with guard 1/{geometry.guard_ratio} piles those repeats into "
        "one triangle; its peak is the symbol's start, and a flat top means echoes.",
        {"delay_us": delays_us, "correlation": found.correlation},
        [
            Panel(
                "Guard correlation",
                "Place in the symbol (µs)",
                "Correlation (1 = exact repeat)",
                [Series(delays_us, found.correlation)],
            )
        ],
    )
    if "gains" not in tapped:
        return
    gain, kilohertz = tapped["gains"][0], geometry.offsets * RATE_HZ / geometry.fft_size / 1e3
    yield Stage(
        "channel",
        "The channel",
        "Interpolated from the scattered pilots, in time and in frequency. Regular notches come from an echo: "
        "the later it is, the closer they lie.",
        {"frequency_khz": kilohertz, "gains": tapped["gains"]},
        [
            Panel(
                "Gain",
                "From the centre (kHz)",
                "Gain (dB from the mean)",
                [Series(kilohertz, in_db(np.abs(gain) ** 2 / np.mean(np.abs(gain) ** 2)))],
            ),
            Panel(
                "Phase",
                "From the centre (kHz)",
                "Phase (degrees)",
                [Series(kilohertz, np.degrees(np.unwrap(np.angle(gain))))],
            ),
        ],
    )
    symbols = np.arange(len(tapped["carriers"]))[:, None]
    raw, gains = (tapped[name][symbols, geometry.data_places[symbols[:, 0] % 4]] for name in ("carriers", "gains"))
    yield Stage(
        "constellations",
        "The data carriers",
        "Dividing by the channel puts each carrier back on its point. Look for 4 or 16 separate clouds.",
        {"carriers": raw, "equalised": raw / gains},
        [constellation("As received", raw), constellation("Equalised", raw / gains)],
    )
    if tapped["errors"]:
        mer_db = -in_db(np.array(tapped["errors"]))
        times_s = tapped["offset_s"] + np.arange(len(mer_db)) * tapped["batch_s"]
        yield Stage(
            "mer",
            "MER over time",
            "How tight those clouds are. QPSK 2/3 needs about 4 dB; the interleaver carries it through short dips.",
            {"time_s": times_s, "mer_db": mer_db},
            [Panel("MER", "Time (s)", "MER (dB)", [Series(times_s, mer_db, style="o-" if len(mer_db) < 100 else "-")])],
        )
    yield Stage(
        "tmcc",
        "TMCC",
        "A few carriers send one bit a symbol, which marks the frame (0011010111101110 or its inverse) and says how each layer is sent.",
        bits={"tmcc": Bits((np.concatenate(tapped["tmcc_soft"]) < 0).view(np.uint8))},
        fields={key: record[key] for key in ("event", "error", "tmcc") if key in record} if record else {},
    )


class OneSegView(View):
    spectrum_hint = "One-seg is the middle 429 kHz of a flat block; its neighbours are the other segments."

    def begins(self, name: str, count: int) -> bool:
        return name == "found"

    def extend(self, kept: Fields, name: str, tapped: Fields) -> None:
        if name == "found":
            kept |= {"tmcc_soft": [], "errors": []}
        elif name == "symbols" and len(kept["tmcc_soft"]) < 8:
            kept |= {"carriers": tapped["carriers"], "gains": tapped["gains"]}
            kept["batch_s"] = len(tapped["gains"]) * kept["found"].geometry.symbol / RATE_HZ
            kept["tmcc_soft"].append(tapped["tmcc_soft"])
        elif name == "demapped" and len(kept["errors"]) < _MOST_BATCHES:
            kept["errors"].append(tapped["error"])

    def stages(self, tapped: Fields, record: Fields | None) -> Iterator[Stage]:
        return _stages(tapped, record)


VIEW = OneSegView()
