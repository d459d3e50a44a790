"""Finds chirps. Only each sample's phase is correlated, so neither the level nor an impulse sways the score."""

from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy.layout import CHIRP, GUARD
from gridsniff.dsp.prime.phy.transmitter import chirp
from gridsniff.dsp.stream import Array

# A clean chirp scores about 1, noise about 0.016.
WORTH_TRYING = 0.16
SURELY_A_CHIRP = 0.26
_SIZE = 1024
_HOP = _SIZE - CHIRP
_APART = CHIRP // 2  # weaker peaks this close are echoes
_LOOK_AROUND = CHIRP + 2


class Preamble(NamedTuple):
    position: int  # of the strongest path
    centroid: float  # of all paths
    score: float
    repeated: bool  # another chirp adjoins it, as in type B
    profile: Array  # the score from one chirp's length before to one after


@kernel
def _phase_only(samples: Array) -> Array:
    result = np.empty(len(samples), np.complex64)
    for n in range(len(samples)):
        scale = np.float32(1) / np.sqrt(samples[n].real ** 2 + samples[n].imag ** 2 + np.float32(1e-36))
        result[n] = complex(samples[n].real * scale, samples[n].imag * scale)
    return result


@kernel
def _powers(correlation: Array) -> Array:
    """Of the part of each block that the circular correlation gets right."""
    power = np.empty((len(correlation), _HOP), np.float32)
    for block in range(len(power)):
        for n in range(_HOP):
            power[block, n] = correlation[block, n].real ** 2 + correlation[block, n].imag ** 2
    return power.ravel()


@kernel
def _find_peaks(power: Array, scores: Array, first: int, last: int) -> list[tuple[int, int, float, float, float]]:
    """For each: its place, its strongest path, its centroid, its score, and the best score a chirp's length away."""
    found = []
    for n in range(first, last):
        if scores[n] > WORTH_TRYING and scores[n - _APART : n + _APART].argmax() == _APART:
            total = moment = 0.0
            for place in range(n - GUARD, n + GUARD + 1):
                total += max(power[place] - 0.04, 0.0)
                moment += max(power[place] - 0.04, 0.0) * (place - n)
            beside = float(max(scores[n - CHIRP], scores[n + CHIRP]))
            found.append((n, n + int(power[n + 1] > power[n]), n + moment / total, float(scores[n]), beside))
    return found


class PreambleFinder:
    def __init__(self, conventions: Conventions) -> None:
        self._matched = np.conj(np.fft.fft(chirp(conventions), _SIZE)) / CHIRP
        # A capture may start inside its first chirp.
        self._phases = Tape(lead_in=CHIRP)
        self._power = Tape(np.float32, lead_in=_LOOK_AROUND)
        self._power.start -= CHIRP
        self.searched_to = -CHIRP

    def process(self, samples: Array) -> list[Preamble]:
        self._phases.append(_phase_only(samples))
        hops = (len(self._phases.data) - CHIRP) // _HOP
        if hops < 1:
            return []
        item = self._phases.data.itemsize
        blocks = np.ndarray((hops, _SIZE), np.complex64, self._phases.data, strides=(_HOP * item, item))
        spectra = np.fft.fft(blocks, norm="ortho")  # with no scale, numpy works in doubles
        spectra *= self._matched
        correlation = np.fft.ifft(spectra, norm="ortho", out=spectra)
        self._phases.take(hops * _HOP)
        self._power.drop_before(self.searched_to - _LOOK_AROUND)
        self._power.append(_powers(correlation))
        return self._peaks()

    def _peaks(self) -> list[Preamble]:
        power, start = self._power.data, self._power.start
        scores = power[:-1] + power[1:]  # a chirp between two samples shares its power between them
        first, last = self.searched_to - start, len(scores) - _LOOK_AROUND
        self.searched_to = start + last
        return [
            Preamble(
                start + strongest,
                start + centroid,
                score,
                beside > max(0.11, 0.4 * score),
                scores[n - CHIRP : n + CHIRP + 1],
            )
            for n, strongest, centroid, score, beside in _find_peaks(power, scores, first, last)
        ]
