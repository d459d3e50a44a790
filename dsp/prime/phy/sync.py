"""Preamble detection and timing, by a matched filter for a chirp c of either sweep:

    score[n] = |mean over m of conj(c[m]) x[n + m] / |x[n + m]||^2

Only each sample's phase is correlated, so neither the level nor an impulse sways the score.
"""

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from gridsniff.dsp.blocks import correlator
from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.phy.params import CHIRP, GUARD, TYPE_A, TYPE_B, FrameType
from gridsniff.dsp.prime.phy.transmitter import chirp
from gridsniff.dsp.stream import Array

# A clean chirp scores about 1, noise about 0.016.
WORTH_TRYING = 0.16
SURELY_A_CHIRP = 0.26
_SIZE = 1024
_HOP = _SIZE - CHIRP
_APART = CHIRP // 2  # weaker peaks this close are echoes
_LOOK_AROUND = 3 * CHIRP + _APART + 2
_SWEEPS = ("up", "down")
_MATCHED = correlator.matched_spectra(np.array([chirp(sweep) for sweep in _SWEEPS]), _SIZE)


@dataclass(slots=True)
class Preamble:
    position: int  # of the strongest path
    centroid: float  # of all paths
    score: float
    phy_type: FrameType
    sweep: str
    searched: Array  # the correlation's powers
    place: int  # in those
    lead: "Preamble | None" = None  # the type A chirp that makes a type B frame a BC

    @property
    def powers(self) -> Array:
        """From a chirp's length before the first chirp to as far after the last."""
        return self.searched[self.place - CHIRP : self.place + self.phy_type.chirps * CHIRP + 2]


@kernel
def _score(power: Array, n: int) -> float:
    return float(power[n] + power[n + 1])  # a chirp between two samples shares its power between them


@kernel
def _is_peak(power: Array, n: int) -> bool:
    own, away = _score(power, n), 1
    while away < _APART and _score(power, n - away) < own >= _score(power, n + away):
        away += 1
    return away == _APART


@kernel
def _train(power: Array, n: int) -> tuple[int, int]:
    """The first chirp and the count: four if the one at `n` stands in a train, of which one may be spoilt."""
    start, chirps, best, least = n, 1, 0.0, max(0.08, 0.3 * _score(power, n))
    for first in range(n - 3 * CHIRP, n + 1, CHIRP):
        total, present = 0.0, 0
        for place in range(first, first + 4 * CHIRP, CHIRP):
            total, present = total + _score(power, place), present + (_score(power, place) > least)
        if present >= 3 and total > best:
            start, chirps, best = first, 4, total
    return start, chirps


@kernel
def _find_peaks(power: Array, first: int, last: int, origin: int, train_end: int) -> tuple[Array, int]:
    """A row for each: its place in `power`, its strongest path and centroid in the stream, its score and its chirps.

    `power` starts at `origin` in the stream. Also returns where the last train of chirps ends, since no peak counts in one.
    """
    found, count = np.empty(((last - first) // _APART + 1, 5), np.float64), 0
    for stride in range(first, last, _APART):
        ahead, is_high = power[stride:], np.int32(0)
        for n in range(_APART):  # this loop vectorises, and spares the next one most of its work
            is_high |= np.int32(ahead[n] + ahead[n + 1] > np.float32(WORTH_TRYING))
        for n in range(stride, min(stride + _APART, last) if is_high else 0):
            if _score(power, n) <= WORTH_TRYING or not _is_peak(power, n):
                continue
            start, chirps = _train(power, n)
            if origin + start < train_end:
                continue
            train_end = origin + start + chirps * CHIRP - _APART if chirps > 1 else train_end
            weight, moment, score = 1e-9, 0.0, 0.0
            for middle in range(start, start + chirps * CHIRP, CHIRP):
                score += _score(power, middle) / chirps
                for away in range(-GUARD, GUARD + 1):
                    own = max(power[middle + away] - 0.04, 0.0)
                    weight, moment = weight + own, moment + own * away
            found[count, 0], found[count, 1] = start, origin + start + (power[n + 1] > power[n])
            found[count, 2], found[count, 3], found[count, 4] = origin + (start + moment / weight), score, chirps
            count += 1
    return found[:count], train_end


class PreambleFinder:
    def __init__(self, line: SampleBuffer) -> None:
        """A capture may start inside its first chirp, so `line` has at least a chirp's length of lead-in."""
        self._line, self._read_to = line, -CHIRP
        self._power = np.zeros((len(_SWEEPS), _LOOK_AROUND + CHIRP), np.float32)
        self._start = -2 * CHIRP - _LOOK_AROUND  # of the powers
        self.searched_to = -CHIRP
        self._train_ends = dict.fromkeys(_SWEEPS, -CHIRP)

    def advance(self) -> list[Preamble]:
        """Those in what has been added to the line."""
        samples = self._line.read(self._read_to, self._line.end - self._read_to)
        hops = (len(samples) - CHIRP) // _HOP
        if hops < 1:
            return []
        dropped = self.searched_to - _LOOK_AROUND - CHIRP - self._start
        self._power = correlator.append_phase_powers(self._power[:, dropped:], samples, hops, _HOP, _MATCHED)
        self._read_to += hops * _HOP
        self._start += dropped
        first, last = self.searched_to - self._start, self._power.shape[1] - _LOOK_AROUND - CHIRP
        self.searched_to = self._start + last
        found = [
            preamble
            for sweep, power in zip(_SWEEPS, self._power, strict=True)
            for preamble in self._peaks(sweep, power, first, last)
        ]
        return sorted(found, key=attrgetter("position"))

    def _peaks(self, sweep: str, power: Array, first: int, last: int) -> list[Preamble]:
        rows, self._train_ends[sweep] = _find_peaks(power, first, last, self._start, self._train_ends[sweep])
        return [
            Preamble(int(strongest), centroid, score, TYPE_A if chirps == 1.0 else TYPE_B, sweep, power, int(place))
            for place, strongest, centroid, score, chirps in rows.tolist()
        ]


def find_all(samples: Array, start: int) -> list[Preamble]:
    """In samples that lie at `start` in the stream."""
    line = SampleBuffer(lead_in=CHIRP)
    line.append(np.pad(samples, (0, _SIZE + _LOOK_AROUND + CHIRP)))
    found = PreambleFinder(line).advance()
    return [replace(one, position=one.position + start, centroid=one.centroid + start) for one in found]
