"""Plots, described as data. This is the only module that touches matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridsniff.dsp.stream import Array


@dataclass(frozen=True)
class Series:
    x: Array
    y: Array
    label: str | None = None
    style: str = "-"  # matplotlib's; "." is a cloud of points
    colour: int | None = None  # series with the same number share a colour
    band: tuple[Array, Array] | None = None  # error bars: the lows and the highs


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series] = ()
    spans: Sequence[tuple[float, float, str]] = ()  # shaded and named spans of x
    picture: Array | None = None
    extent: tuple[float, float, float, float] | None = None  # of a picture that is a map of values
    scale_label: str | None = None
    y_limits: tuple[float, float] | None = None
    square: bool = False
    logarithmic: bool = False


def _draw_series(axes: Any, series: Series, place: int) -> None:
    colour = f"C{place if series.colour is None else series.colour}"
    if series.band:
        bars = (series.y - series.band[0], series.band[1] - series.y)
        axes.errorbar(
            series.x, series.y, bars, fmt=series.style, color=colour, label=series.label, capsize=3, markersize=4
        )
    else:
        cloud = {"markersize": 2.5, "alpha": 0.5} if series.style == "." else {"markersize": 4, "linewidth": 0.9}
        axes.plot(series.x, series.y, series.style, color=colour, label=series.label, **cloud)


def _draw(axes: Any, panel: Panel) -> None:
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.picture is not None and panel.extent:
        shown = axes.imshow(panel.picture, origin="lower", aspect="auto", extent=panel.extent, interpolation="nearest")
        axes.figure.colorbar(shown, label=panel.scale_label)
    elif panel.picture is not None:
        axes.imshow(panel.picture, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
    else:
        axes.grid(alpha=0.3)
    for place, series in enumerate(panel.series):
        _draw_series(axes, series, place)
    colours: dict[str, str] = {}
    for start, end, name in panel.spans:
        label = None if name in colours else name
        axes.axvspan(
            start, end, color=colours.setdefault(name, f"C{len(colours) + 1}"), alpha=0.2, label=label, linewidth=0
        )
    if panel.series and panel.series[0].x.dtype.kind == "i":
        axes.locator_params(axis="x", integer=True)
    if panel.logarithmic:
        axes.set_yscale("log")
    if panel.y_limits:
        axes.set_ylim(panel.y_limits)
    if panel.square:
        axes.set(aspect="equal", xlim=panel.y_limits)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=9, loc="lower left" if panel.logarithmic else "upper right")


def save_plot(path: Path, panels: Sequence[Panel]) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    squares = all(panel.square for panel in panels)
    columns = min(len(panels), 2 if squares else 1)
    rows = -(-len(panels) // columns)
    height = 4.4 if squares else 5.5 if panels[0].logarithmic else 3.2
    with rc_context(
        {"text.parse_math": False, "axes.formatter.useoffset": False, "font.size": 11, "axes.titlesize": 12}
    ):
        figure = Figure(figsize=(10, height * rows), layout="constrained")
        for place, panel in enumerate(panels, start=1):
            axes = figure.add_subplot(rows, columns, place)
            _draw(axes, panel)
            if panel.logarithmic:
                axes.yaxis.set_major_formatter("{x:.0e}")
                axes.yaxis.set_minor_formatter("")
        figure.savefig(path, dpi=100, format="png")
