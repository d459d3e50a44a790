"""Recognises the preambles of G3's bands that are not decoded: CENELEC-B, FCC and ARIB.

Every preamble is eight equal symbols, and then the same negated. So x[n] conj(x[n - period]) stays real and positive for
seven periods, and is then negative for one. That needs no table of phases, and CENELEC-B's is not known.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.slicer import SlicedDecoder
from gridsniff.dsp.line.front_end import FrontEnd
from gridsniff.dsp.stream import Array, Record, SampleBlock

_FFT_SIZE, _PARTS = 256, 4  # products are summed over so many parts of a period
_SAME, _NEGATED = 0.45, -0.35


class Family(NamedTuple):
    """Bands with one clock. Each starts at the same bin."""

    clock_hz: float
    first_bin: int
    last_bins: dict[str, int]  # the narrowest first
    period: int  # in baseband samples

    @property
    def spacing_hz(self) -> float:
        return self.clock_hz / _FFT_SIZE

    @property
    def edges_hz(self) -> tuple[float, float]:
        return (self.first_bin - 0.5) * self.spacing_hz, (min(self.last_bins.values()) + 0.5) * self.spacing_hz


FAMILIES = (Family(400e3, 63, {"CENELEC-B": 78}, 32), Family(1.2e6, 33, {"ARIB": 86, "FCC": 104}, 64))


class _Listener:
    def __init__(self, family: Family, first: SampleBlock) -> None:
        low_hz, high_hz = family.edges_hz
        self._family, self._first, self._rate_hz = family, first, family.period * family.spacing_hz
        middle_hz = round((low_hz + high_hz) / 2 / family.spacing_hz) * family.spacing_hz
        self._front = FrontEnd(first, middle_hz, self._rate_hz, (high_hz - low_hz) / 2)
        self._line, self._found_to = SampleBuffer(), -1

    def _name(self, start: int) -> str | None:
        """By the carriers that the repeated symbols fill. A strong signal in another band may leak such a pattern too."""
        family, first, ratio = self._family, self._first, self._first.rate_hz / self._rate_hz
        samples = self._front.recent.read(round(start * ratio), round(6 * family.period * ratio))
        if len(samples) < 16:
            return None
        powers = np.abs(np.fft.fft(samples * np.hanning(len(samples)))) ** 2
        frequencies_hz = np.fft.fftfreq(len(samples), 1 / first.rate_hz) + (first.center_hz if first.is_complex else 0)
        bins = np.rint(frequencies_hz / family.spacing_hz).astype(int)
        levels = np.bincount(bins[bins >= 0], powers[bins >= 0], _FFT_SIZE)
        (narrow, last), *wider = family.last_bins.items()
        own = np.median(levels[family.first_bin : last + 1])
        if own < max(
            np.median(levels[family.first_bin // 3 : family.first_bin - 3]),
            levels[family.first_bin : last + 1].mean() / 30,
        ):
            return None
        for name, end in wider:
            above = levels[last + 2 : end + 1]
            if not (sampled := above[above > 0]).size:
                return f"{narrow} or {name}"
            if np.median(sampled) > max(
                levels[last - 8 : last + 1].mean() / 6, 2 * np.median(levels[8 : family.first_bin - 3])
            ):
                return name
        return narrow

    def process(self, samples: Array | None) -> list[tuple[float, str]]:
        """Each preamble's time in the segment, and its band."""
        line, period, part = self._line, self._family.period, self._family.period // _PARTS
        line.append(self._front.flush() if samples is None else self._front.process(samples))
        if (count := (len(line.data) - period) // part) <= 8 * _PARTS:
            return []
        late, early = (
            line.data[period : period + count * part].reshape(count, part),
            line.data[: count * part].reshape(count, part),
        )
        products = np.cumsum(np.vecdot(early, late).real, dtype=float)
        powers = np.cumsum(np.vecdot(early, early).real + np.vecdot(late, late).real, dtype=float) / 2
        same, end = 7 * _PARTS, 8 * _PARTS
        is_same = products[same:-_PARTS] - products[:-end] > _SAME * (powers[same:-_PARTS] - powers[:-end])
        is_negated = products[end:] - products[same:-_PARTS] < _NEGATED * (powers[end:] - powers[same:-_PARTS])
        found = []
        for start in (line.start + part * (1 + np.flatnonzero(is_same & is_negated))).tolist():
            if start > self._found_to and (name := self._name(start + period)):
                found.append((start / self._rate_hz, name))
                self._found_to = start + 10 * period
        line.drop_before(line.start + (count - end) * part)
        return found


class BandFinder(SlicedDecoder):
    """Gives one `band_found` event for each band, and counts the preambles."""

    def __init__(self) -> None:
        super().__init__(0.25)
        self.preambles: Counter[str] = Counter()
        self._told: set[str] = set()

    def _begin(self, first: SampleBlock) -> None:
        middle_hz = first.center_hz if first.is_complex else 0.0
        covered = [
            one for one in FAMILIES if all(abs(edge_hz - middle_hz) <= first.rate_hz / 2 for edge_hz in one.edges_hz)
        ]
        self._listeners, self._start_s = [_Listener(family, first) for family in covered], first.offset_s

    def _found(self, samples: Array | None) -> list[Record]:
        records = []
        for time_s, band in (one for listener in self._listeners for one in listener.process(samples)):
            self.preambles[band] += 1
            if band not in self._told:
                self._told.add(band)
                records.append(Record("event", round(self._start_s + time_s, 6), {"event": "band_found", "band": band}))
        return records

    def _process(self, samples: Array) -> list[Record]:
        return self._found(samples)

    def _finish(self) -> list[Record]:
        return self._found(None)
