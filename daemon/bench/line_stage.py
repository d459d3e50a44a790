"""The line's condition over a whole capture, as a stage of `inspect`."""

import numpy as np

from gridsniff.daemon.records.line_text import condition_words
from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.daemon.signals.stage import Stage
from gridsniff.dsp.stream import Fields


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
    return Stage(
        "line",
        "The line's condition",
        "Measured between frames, over the whole capture. A peak is a tone; noise that follows the mains comes from a load on it.",
        {"frequency_khz": kilohertz, "noise_db": levels},
        panels,
        fields={"tones": line["tones"], "impulses": line["impulses"], "collisions": metrics.get("collisions")},
        text="\n".join(condition_words(metrics)),
    )
