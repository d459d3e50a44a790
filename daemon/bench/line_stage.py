"""The line's condition over a whole capture, as a stage of `inspect`."""

import numpy as np

from gridsniff.daemon.records.line_text import condition_words
from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.daemon.signals.stage import Stage, in_db
from gridsniff.dsp.stream import Fields

_PHASE = "Time in the half cycle (ms)"


def line_stage(metrics: Fields) -> Stage | None:
    if not (line := metrics.get("line")) or not (spectrum := line["spectrum"]):
        return None
    unit, levels = metrics["level_unit"], np.array(spectrum["levels_db"], float)
    kilohertz = (spectrum["first_hz"] + spectrum["step_hz"] * np.arange(len(levels))) / 1e3
    panels = [Panel("Noise between frames", "Frequency (kHz)", f"Level ({unit} in 2 kHz)", [Series(kilohertz, levels)])]
    if cycle := line["cycle"]:
        swings = np.array(cycle["levels_db"], float)
        series = Series(np.arange(len(swings)) * 1e3 / cycle["mains_hz"] / len(swings), swings, style="o-")
        panels.append(Panel("Noise over the mains cycle", "Time from its peak (ms)", f"Level ({unit})", [series]))
    if pattern := line["pattern"]:
        cells = np.array(pattern["levels_db"], float)
        low_khz, high_khz = (pattern["first_hz"] + pattern["step_hz"] * np.array([-0.5, cells.shape[1] - 0.5])) / 1e3
        extent = (0.0, 500 / pattern["mains_hz"], low_khz, high_khz)
        panels.append(
            Panel("Noise by mains phase", _PHASE, "Frequency (kHz)", picture=cells.T, extent=extent, scale_label=unit)
        )
    return Stage(
        "line",
        "The line's condition",
        "Measured between frames, over the whole capture. A peak is a tone; noise that follows the mains comes from a load on it.",
        {"frequency_khz": kilohertz, "noise_db": levels},
        panels,
        fields={
            "sources": line["sources"],
            "tones": line["tones"],
            "impulses": line["impulses"],
            "collisions": metrics.get("collisions"),
        },
        text="\n".join(condition_words(metrics)),
    )


def removal_stage(removed: Fields | None) -> Stage | None:
    """None where the samples were left alone."""
    if not removed:
        return None
    pattern, kilohertz = removed["pattern"], removed["offsets_hz"] / 1e3
    gains, extent = 1 - removed["excess"] / pattern, (0.0, 500 / removed["mains_hz"], kilohertz[0], kilohertz[-1])
    pictures = {
        "The noise that was learnt": in_db(pattern / np.median(pattern)),
        "The gain on a weak frame": 2 * in_db(gains),
    }
    return Stage(
        "removal",
        "Removing noise that repeats with the mains",
        "The noise is learnt by frequency and mains phase, and the cells that stand out are turned down. A strong frame is hardly touched.",
        {"offset_khz": kilohertz, "pattern": pattern, "gain": gains},
        [
            Panel(title, _PHASE, "From the band's middle (kHz)", picture=picture.T, extent=extent, scale_label="dB")
            for title, picture in pictures.items()
        ],
        fields={"mains_hz": round(removed["mains_hz"], 3)},
    )
