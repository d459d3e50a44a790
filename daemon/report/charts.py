"""The geometry of the HTML report's pictures. They are plain SVG, so that the file needs no script and prints as it shows."""

from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

from gridsniff.daemon.diagnosis.assessment import Assessment
from gridsniff.daemon.diagnosis.findings import Clock
from gridsniff.daemon.history.model import LineCount
from gridsniff.daemon.report.line_figures import Levels
from gridsniff.dsp.stream import Fields

WIDTH = 1000
_TICK_STEPS_S = (
    1,
    2,
    5,
    10,
    20,
    30,
    60,
    120,
    300,
    600,
    900,
    1800,
    3600,
    7200,
    10800,
    21600,
    43200,
    *(86400 * n for n in (1, 2, 7, 14, 30, 60)),
)
_MOST_TICKS, _SHADES, _LEAST_RANGE_DB = 8, 9, 18.0


class Axis:
    def __init__(self, site: Assessment, clock: Clock) -> None:
        self._site, self._clock, self._span_s = site, clock, max(site.until_s - site.since_s, 1e-3)

    def x(self, time_s: float) -> float:
        return round(min(1.0, max(0.0, (time_s - self._site.since_s) / self._span_s)) * WIDTH, 1)

    def bar(self, start_s: float, end_s: float) -> tuple[float, float]:
        """Its left edge and its width, which is never too thin to see."""
        return self.x(start_s), round(max(1.0, self.x(end_s) - self.x(start_s)), 1)

    def ticks(self) -> list[tuple[float, str]]:
        """Each one's place in percent, and its label."""
        site, zone = self._site, self._clock.zone
        step_s = next(
            (step_s for step_s in _TICK_STEPS_S if self._span_s <= _MOST_TICKS * step_s), self._span_s / _MOST_TICKS
        )
        shift = datetime.fromtimestamp(site.since_s, zone).utcoffset() if site.line.is_timed else None
        time_s, found = site.since_s + -(site.since_s + (shift.total_seconds() if shift else 0)) % step_s, []
        form = (
            "%H:%M:%S"
            if step_s < 60
            else "%H:%M"
            if self._span_s < 86400
            else "%d %b %H:%M"
            if step_s < 86400
            else "%d %b"
        )
        while time_s <= site.until_s - 0.03 * self._span_s:  # so that its label fits
            label = format(datetime.fromtimestamp(time_s, zone), form) if site.line.is_timed else f"{time_s:.0f} s"
            found.append((100 * self.x(time_s) / WIDTH, label))
            time_s += step_s
        return found


class Spectrogram(NamedTuple):
    paths: dict[int, str]  # by shade, from 0 for the quietest
    cells: int
    low_khz: float
    high_khz: float
    low_db: float
    high_db: float


def spectrogram(site: Assessment, axis: Axis) -> Spectrogram | None:
    # Metrics may come less often than the intervals do.
    columns = [
        (start_s, max(end_s, start_s + 1.5 * one.counts[LineCount.noise_s]), one.spectrum)
        for start_s, end_s, one in site.intervals
        if one.spectrum
    ]
    limits_s = [*(start_s for start_s, _, _ in columns[1:]), site.until_s]
    columns = [
        (start_s, min(end_s, limit_s), spectrum)
        for (start_s, end_s, spectrum), limit_s in zip(columns, limits_s, strict=False)
    ]
    if not columns:
        return None
    first_hz, step_hz, *last = columns[-1][2]
    columns = [column for column in columns if column[2][:2] == [first_hz, step_hz]]
    if not (known := sorted(level for *_, spectrum in columns for level in spectrum[2:] if level is not None)):
        return None
    low_db, paths = known[len(known) // 20], defaultdict[int, str](str)
    high_db = max(known[-1], low_db + _LEAST_RANGE_DB)
    for start_s, end_s, spectrum in columns:
        left, width = axis.bar(start_s, end_s)
        for cell, level in enumerate(spectrum[2 : 2 + len(last)]):
            if level is not None:
                shade = min(_SHADES - 1, max(0, int(_SHADES * (level - low_db) / (high_db - low_db))))
                paths[shade] += f"M{left} {len(last) - 1 - cell}h{width}v1h-{width}z"
    offset_db = Levels.of(site).offset_db
    return Spectrogram(
        paths,
        len(last),
        first_hz / 1e3,
        (first_hz + step_hz * (len(last) - 1)) / 1e3,
        low_db + offset_db,
        high_db + offset_db,
    )


def phase_picture(pattern: Fields) -> Spectrogram:
    rows, paths = pattern["levels_db"], defaultdict[int, str](str)
    known, cells, width = sorted(level for row in rows for level in row), len(rows[0]), WIDTH / len(rows)
    low_db = known[len(known) // 20]
    high_db = max(known[-1], low_db + _LEAST_RANGE_DB)
    for step, row in enumerate(rows):
        for cell, level in enumerate(row):
            shade = min(_SHADES - 1, max(0, int(_SHADES * (level - low_db) / (high_db - low_db))))
            paths[shade] += f"M{step * width:.0f} {cells - 1 - cell}h{width:.0f}v1h-{width:.0f}z"
    low_khz = pattern["first_hz"] / 1e3
    return Spectrogram(paths, cells, low_khz, low_khz + pattern["step_hz"] * (cells - 1) / 1e3, low_db, high_db)


class Curves(NamedTuple):
    points: list[str]  # of each polyline, in a box of WIDTH by 100
    low_khz: float
    high_khz: float
    low_db: float
    high_db: float


def spectra(before: Fields | None, after: Fields | None) -> Curves | None:
    if not (before and after):
        return None
    curves = [
        [
            (one["first_hz"] + cell * one["step_hz"], level)
            for cell, level in enumerate(one["levels_db"])
            if level is not None
        ]
        for one in (before, after)
    ]
    if not all(curves):
        return None
    frequencies, levels = zip(*curves[0], *curves[1], strict=True)
    low_db, low_hz, span_hz = min(levels) - 2, min(frequencies), max(frequencies) - min(frequencies) or 1
    high_db = max(max(levels) + 2, low_db + _LEAST_RANGE_DB)
    points = [
        " ".join(
            f"{WIDTH * (hz - low_hz) / span_hz:.1f},{100 * (high_db - db) / (high_db - low_db):.1f}" for hz, db in curve
        )
        for curve in curves
    ]
    return Curves(points, low_hz / 1e3, (low_hz + span_hz) / 1e3, low_db, high_db)
