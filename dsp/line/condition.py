"""The line's condition, measured between frames. A receiver says which segments are idle."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gridsniff.dsp.line import spectrum
from gridsniff.dsp.line.changes import STAYS_HEIGHT, Changes
from gridsniff.dsp.line.envelope import Envelope
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock
from gridsniff.dsp.units import decibels

_WINDOWS_PER_S = 36.0
_AT_ONCE = 24
_READING_S, _READING_WINDOWS = 2.0, 32
_NAMED_HEIGHT = 3.0
_MOST_NAMED = 8
_analyser = lru_cache(maxsize=8)(spectrum.Analyser)


def idle_cells(start: int, count: int, cell: int, busy: Iterable[tuple[int, int]], margin: int) -> Array:
    """A flag for each of `count` cells from `start`: whether no busy span comes within `margin` of it."""
    idle, zeros, early, late = bytearray(b"\1") * count, bytes(count), start + margin, start - margin - cell
    for first, last in busy:
        if last > late:
            cells = slice((first - early) // cell if first > early else 0, (last - late) // cell)
            idle[cells] = zeros[cells]
    return np.frombuffer(idle, np.bool_)


class LineCondition:
    def __init__(self, band_hz: tuple[float, float], baseband_hz: float, cell: int) -> None:
        self._band_hz, self._cell_s = band_hz, cell / baseband_hz
        self._envelope, self._changes = Envelope(baseband_hz, cell), Changes(band_hz)
        self._format: tuple[float, float | None] | None = None
        self._windows: list[Array] = []  # segments of whole windows
        self._gathered = 0  # windows
        self._reading, self._interval, self._earlier = spectrum.Average(), spectrum.Average(), spectrum.Average()
        self._reading_s: float | None = None
        self._start_s = self._now_s = self._allowance = 0.0
        self._events: list[Record] = []
        self.floor: float | None = None  # in the band, without its tones, as of the last `take`

    def begin(self, first: SampleBlock, recall: Callable[[int, int], Array]) -> None:
        """A segment starts. `recall` gives its raw samples by place and count, or none if they are forgotten."""
        self._recall, self._start_s, self._rate_hz = recall, first.offset_s, first.rate_hz
        if (wanted := (first.rate_hz, first.center_hz if first.is_complex else None)) != self._format:
            self._format, self._analyser = wanted, _analyser(self._band_hz, *wanted)
            self._reading, self._interval, self._earlier = (spectrum.Average() for _ in range(3))
            self._windows, self._gathered = [], 0
            cells = math.ceil(self._analyser.size / (self._cell_s * first.rate_hz) - 1e-6)
            self._long_enough = re.compile(b"\1{%d,}" % cells)  # for a window

    def hear(self, start_s: float, baseband: Array, idle: Array) -> None:
        """`start_s` is from the segment's start. `baseband` is rid of tones, and `idle` has a flag for each cell."""
        self._envelope.add(self._start_s + start_s, baseband, idle)
        self._now_s = self._start_s + start_s + len(idle) * self._cell_s
        self._reading_s = self._start_s + start_s if self._reading_s is None else self._reading_s
        eager = 4 if self._interval.count + self._earlier.count < 2 * _AT_ONCE else 1  # a capture may be short
        self._allowance = min(self._allowance + eager * _WINDOWS_PER_S * len(idle) * self._cell_s, 2 * _AT_ONCE)
        self._gather(start_s * self._rate_hz, idle)
        if self._gathered >= _AT_ONCE:
            self._measure()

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
        measured = self._analyser.measure(self._windows)
        self._windows, self._gathered = [], 0
        self._interval.add(*measured)
        self._reading.add(*measured)
        since_s = self._reading_s or 0.0
        if self._reading.count >= _READING_WINDOWS and not 0 <= self._now_s - since_s < _READING_S:
            changes = self._changes.follow(since_s, *self._analyser.read(self._reading, STAYS_HEIGHT))
            self._events += [Record("event", at_s, fields) for at_s, fields in changes]
            self._reading, self._reading_s = spectrum.Average(), None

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
            return {"spectrum": None, "tones": [], "interferer_loss_db": None, **self._envelope.take()}
        self.floor, found = self._analyser.read(average, _NAMED_HEIGHT)
        tones = [
            {
                "frequency_hz": round(tone.frequency_hz),
                "level_db": decibels(tone.power),
                "over_floor_db": decibels(tone.height),
            }
            for tone in found[:_MOST_NAMED]
        ]
        in_band = sum(tone.power for tone in found if self._band_hz[0] <= tone.frequency_hz <= self._band_hz[1])
        return {
            "spectrum": self._analyser.describe(average),
            "tones": tones,
            "interferer_loss_db": decibels(1 + in_band / self.floor),
            **self._envelope.take(),
        }
