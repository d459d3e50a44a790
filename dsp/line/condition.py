"""The line's condition, measured between frames. A receiver says which segments are idle."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gridsniff.dsp.line import noise_watch, spectrum
from gridsniff.dsp.line.changes import STAYS_HEIGHT, Changes, describe
from gridsniff.dsp.line.envelope import Envelope
from gridsniff.dsp.line.sources import Analysis, name_sources
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock
from gridsniff.dsp.units import decibels

_WINDOWS_PER_S = 36.0
_AT_ONCE = 24
_READING_S, _READING_WINDOWS = 2.0, 32
_NAMED_HEIGHT = 3.0
_MOST_NAMED = 8
_REMOVED = ("tone", "comb", "swept")  # ahead of the receiver, so its margins do not count them
_analyser = lru_cache(maxsize=8)(spectrum.Analyser)


def idle_cells(start: int, count: int, cell: int, busy: Iterable[tuple[int, int]], margin: int) -> Array:
    """A flag for each of `count` cells from `start`: whether no busy span comes within `margin` of it."""
    idle, zeros, early, late = bytearray(b"\1") * count, bytes(count), start + margin, start - margin - cell
    for first, last in busy:
        if last > late:
            cells = slice((first - early) // cell if first > early else 0, (last - late) // cell)
            idle[cells] = zeros[cells]
    return np.frombuffer(idle, np.bool_)


def _true_floor(floor: float, analysis: Analysis | None) -> float:
    """A line that moves passes for floor in the mean spectrum."""
    return analysis.floor if analysis and any(one.kind in ("swept", "wandering") for one in analysis.sources) else floor


class LineCondition:
    def __init__(self, band_hz: tuple[float, float], baseband_hz: float, cell: int) -> None:
        self.band_hz, self._cell_s = band_hz, cell / baseband_hz
        self._envelope, self._changes = Envelope(baseband_hz, cell), Changes()
        self._format: tuple[float, float | None] | None = None
        self._windows: list[Array] = []  # segments of whole windows
        self._gathered = 0  # windows
        self._reading, self._interval, self._earlier = spectrum.Average(), spectrum.Average(), spectrum.Average()
        self._reading_s: float | None = None
        self._start_s = self._now_s = self._allowance = 0.0
        self._events: list[Record] = []
        self._analyses: deque[Analysis] = deque(maxlen=8)  # of this interval, where they found something
        self.floor: float | None = None  # in the band, without its tones, as of the last `take`

    def begin(self, first: SampleBlock, recall: Callable[[int, int], Array]) -> None:
        """A segment starts. `recall` gives its raw samples by place and count, or none if they are forgotten."""
        self._recall, self._start_s, self._rate_hz = recall, first.offset_s, first.rate_hz
        if (wanted := (first.rate_hz, first.center_hz if first.is_complex else None)) != self._format:
            self._format, self._analyser = wanted, _analyser(self.band_hz, *wanted)
            self._reading, self._interval, self._earlier = (spectrum.Average() for _ in range(3))
            self._windows, self._gathered = [], 0
            coarse = _analyser(self.band_hz, *wanted, noise_watch.WINDOW_S, noise_watch.BESIDE_HZ)
            self._watch = noise_watch.NoiseWatch(coarse, first.rate_hz)
            cells = math.ceil(self._analyser.size / (self._cell_s * first.rate_hz) - 1e-6)
            self._long_enough = re.compile(b"\1{%d,}" % cells)  # for a window

    def hear(self, start_s: float, baseband: Array, idle: Array) -> None:
        """`start_s` is from the segment's start. `baseband` is rid of tones, and `idle` has a flag for each cell."""
        impulses = self._envelope.add(self._start_s + start_s, baseband, idle)
        self._now_s = self._start_s + start_s + len(idle) * self._cell_s
        self._reading_s = self._start_s + start_s if self._reading_s is None else self._reading_s
        eager = 4 if self._interval.count + self._earlier.count < 2 * _AT_ONCE else 1  # a capture may be short
        self._allowance = min(self._allowance + eager * _WINDOWS_PER_S * len(idle) * self._cell_s, 2 * _AT_ONCE)
        self._gather(start_s * self._rate_hz, idle)
        if self._gathered >= _AT_ONCE:
            self._measure()
        if impulses > 1:
            self._watch.alert(self._now_s)
        if room := self._watch.room(self._now_s):
            self._gather_unsteady(start_s, idle, room)
        self._read_if_due()

    @property
    def is_unsteady(self) -> bool:
        return self._watch.is_alert(self._now_s)

    def _gather_unsteady(self, start_s: float, idle: Array, room: int) -> None:
        for segment in self._long_enough.finditer(idle.tobytes()):
            first_s, last_s = (start_s + cell * self._cell_s for cell in segment.span())
            samples = self._recall(round(first_s * self._rate_hz), min(room, int((last_s - first_s) * self._rate_hz)))
            self._watch.add(self._start_s + first_s, samples)
            if (room := room - len(samples)) <= 0:
                break

    def _gather(self, start: float, idle: Array) -> None:
        """Takes raw windows from the idle segments, as far as the allowance goes. `start` and `cell` are in raw samples."""
        size, cell, allowed = self._analyser.size, self._cell_s * self._rate_hz, int(self._allowance)
        left, windows_a_cell = allowed, cell / size
        for segment in self._long_enough.finditer(idle.tobytes()):
            if not left:
                break
            first, last = segment.span()
            count = whole if (whole := int((last - first) * windows_a_cell + 1e-6)) < left else left
            if len(samples := self._recall(round(start + first * cell), count * size)) == count * size:
                self._windows.append(samples)
                left -= count
        self._allowance, self._gathered = self._allowance - (allowed - left), self._gathered + allowed - left

    def _measure(self) -> None:
        total, count, is_unsteady = self._analyser.measure(self._windows)
        self._windows, self._gathered = [], 0
        self._interval.add(total, count)
        self._reading.add(total, count)
        if is_unsteady:
            self._watch.alert(self._now_s)

    def _analyse(self, tones: list[spectrum.Tone]) -> Analysis | None:
        analysis = self._watch.read(tones)
        if analysis and analysis.sources and not (self._analyses and analysis is self._analyses[-1]):
            self._analyses.append(analysis)
        return analysis

    def _read_if_due(self) -> None:
        since_s = self._reading_s or 0.0
        if (
            self._reading.count < _READING_WINDOWS
            or 0 <= self._now_s - since_s < _READING_S
            or self._watch.is_undecided
        ):
            return
        floor, tones = self._analyser.read(self._reading, STAYS_HEIGHT)
        analysis = self._analyse(tones)
        changes = self._changes.follow(
            since_s, _true_floor(floor, analysis), name_sources(tones, analysis, self.band_hz)[0]
        )
        self._events += [Record("event", at_s, fields) for at_s, fields in changes]
        self._reading, self._reading_s = spectrum.Average(), None

    def _of_the_interval(self, tones: list[spectrum.Tone]) -> Analysis | None:
        """The latest analysis; or if that finds nothing, the last of those that found the same twice running."""
        latest = self._watch.latest or self._analyse(tones)
        past, kinds = list(self._analyses), [{one.kind for one in analysis.sources} for analysis in self._analyses]
        self._analyses.clear()
        if latest and latest.sources:
            return latest
        return next((past[n] for n in range(len(past) - 1, 0, -1) if kinds[n] == kinds[n - 1]), latest)

    def take_events(self, margins_db: Callable[[], list[float]]) -> list[Record]:
        """Each with what it means to stations that have these margins."""
        events, self._events, told = self._events, [], []
        for event in events:
            margins, loss_db = margins_db(), max(event.fields["loss_db"], 0)
            effect = {"stations": len(margins), "stations_without_margin": sum(margin < loss_db for margin in margins)}
            told.append(replace(event, fields=event.fields | effect))
        return told

    def take(self) -> Fields:
        """Since the last call. An interval with too little silence borrows the spectrum of the one before."""
        if self._windows:
            self._measure()
        average, self._interval = self._interval, spectrum.Average()
        if average.count >= _AT_ONCE:
            self._earlier = average
        elif average.count:
            self._earlier.add(average.total, average.count)
            average, self._earlier = self._earlier, self._earlier if self._earlier.count < 4 * _AT_ONCE else average
        if average.count < spectrum.FEWEST_WINDOWS:
            self.floor = None
            return {
                "spectrum": None,
                "tones": [],
                "sources": [],
                "pattern": None,
                "interferer_loss_db": None,
                **self._envelope.take(),
            }
        floor, peaks = self._analyser.read(average, _NAMED_HEIGHT)
        analysis = self._of_the_interval(peaks)
        self.floor, (sources, found) = _true_floor(floor, analysis), name_sources(peaks, analysis, self.band_hz)
        tones = [
            {
                "frequency_hz": round(tone.frequency_hz),
                "level_db": decibels(tone.power),
                "over_floor_db": decibels(tone.height),
            }
            for tone in found[:_MOST_NAMED]
        ]
        in_band = sum(one.in_band for one in sources if one.kind in _REMOVED)
        return {
            "spectrum": self._analyser.describe(average),
            "tones": tones,
            "sources": [describe(one, self.floor) for one in sources[:_MOST_NAMED]],
            "pattern": noise_watch.describe_pattern(analysis) if sources else None,
            "interferer_loss_db": decibels(1 + in_band / self.floor),
            **self._envelope.take(),
        }
