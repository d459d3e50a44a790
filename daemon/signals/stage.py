"""One stage of a receiver: its data, its pictures, and what to make of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import signal

from gridsniff.daemon.records.plots import Panel, Series
from gridsniff.dsp.stream import Array, Fields
from gridsniff.dsp.text import printable

_MOST_POINTS = 6000


@dataclass(frozen=True)
class Bits:
    values: Array
    marked: Array | None = None  # those that the code corrected


@dataclass(frozen=True)
class Stage:
    name: str
    title: str
    explanation: str
    arrays: dict[str, Array] = field(default_factory=dict)
    panels: Sequence[Panel] = ()
    bits: dict[str, Bits] = field(default_factory=dict)
    fields: Fields = field(default_factory=dict)
    text: str = ""


def in_db(power: Array) -> Array:
    result: Array = 10 * np.log10(power + 1e-12 * power.max() + 1e-30)
    return result


def hex_dump(data: bytes) -> str:
    rows = (data[start : start + 16] for start in range(0, len(data), 16))
    return "\n".join(
        f"{16 * n:04x}  {row.hex(' '):<47}  {printable(row.decode('ascii', 'replace').replace(chr(0xFFFD), '.'))}"
        for n, row in enumerate(rows)
    )


def constellation(title: str, points: Array) -> Panel:
    shown = points.ravel()[:: -(-points.size // _MOST_POINTS) or 1]
    shown = shown / (np.sqrt(np.mean(np.abs(shown) ** 2)) + 1e-30)
    series = [Series(shown.real, shown.imag, style=".")]
    return Panel(title, "In phase (RMS = 1)", "Quadrature (RMS = 1)", series, y_limits=(-2, 2), square=True)


def spectrum_panel(title: str, samples: Array, rate_hz: float, center_hz: float, unit: str) -> Panel:
    frequencies, density = signal.welch(
        samples, rate_hz, nperseg=min(2048, len(samples)), detrend=False, return_onesided=samples.dtype.kind != "c"
    )
    order = np.argsort(frequencies)
    return Panel(
        title,
        "Frequency (kHz)",
        f"Density (dB{unit}/Hz)",
        [Series((frequencies[order] + center_hz) / 1e3, in_db(density[order]))],
    )


def spectrum_stage(samples: Array, rate_hz: float, center_hz: float, unit: str, start_s: float, look_for: str) -> Stage:
    size = min(256, max(2, len(samples) // 4))
    frequencies, times, density = signal.spectrogram(
        samples,
        rate_hz,
        "hann",
        size,
        max(0, size - 1 - len(samples) // 1500, 0) * 3 // 4,
        detrend=False,
        return_onesided=samples.dtype.kind != "c",
    )
    order, whole = np.argsort(frequencies), spectrum_panel("Spectrum", samples, rate_hz, center_hz, unit)
    levels, kilohertz = in_db(density[order]), (frequencies[order] + center_hz) / 1e3
    extent = (1e3 * (start_s + times[0]), 1e3 * (start_s + times[-1]) + 1e-6, kilohertz[0], kilohertz[-1])
    picture = np.maximum(levels, levels.max() - 60)
    return Stage(
        "spectrum",
        "Spectrum and spectrogram",
        f"Where the power lies, overall and moment by moment. {look_for}",
        {"frequency_khz": whole.series[0].x, "density_db": whole.series[0].y, "spectrogram_db": levels},
        [
            whole,
            Panel(
                "Spectrogram",
                "Time (ms)",
                "Frequency (kHz)",
                picture=picture,
                extent=extent,
                scale_label=f"dB{unit}/Hz",
            ),
        ],
    )


def capture_stage(
    samples: Array, rate_hz: float, unit: str, start_s: float, spans: Sequence[tuple[float, float, str]] = ()
) -> Stage:
    """`spans` are in seconds."""
    times_ms = 1e3 * (start_s + np.arange(len(samples)) / rate_hz)
    step = max(1, len(samples) // _MOST_POINTS)
    pieces = samples.real[: len(samples) // step * step].reshape(-1, step)
    outline = Series(
        np.repeat(times_ms[::step][: len(pieces)], 2), np.column_stack((pieces.min(axis=1), pieces.max(axis=1))).ravel()
    )
    shaded = [
        (1e3 * start, min(1e3 * end, times_ms[-1]), name) for start, end, name in spans if 1e3 * start < times_ms[-1]
    ]
    what = "In-phase part" if samples.dtype.kind == "c" else "Amplitude"
    return Stage(
        "capture",
        "The capture",
        "The samples as they came in. Flat tops mean clipping; lone spikes are impulses.",
        {"samples": samples, "time_ms": times_ms},
        [Panel("Samples", "Time (ms)", f"{what} ({'V' if unit == 'V' else 'full scale = 1'})", [outline], shaded)],
    )
