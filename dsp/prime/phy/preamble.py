"""Finds chirps. Only each sample's phase is correlated, so neither the level nor an impulse sways the score."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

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


@dataclass(frozen=True)
class Preamble:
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


class PreambleFinder:
    def __init__(self, conventions: Conventions) -> None:
        self._matched = np.conj(fft.fft(chirp(conventions), _SIZE)) / CHIRP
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
        correlation = fft.ifft(fft.fft(blocks) * self._matched, overwrite_x=True)[:, :_HOP]
        self._phases.take(hops * _HOP)
        self._power.drop_before(self.searched_to - _LOOK_AROUND)
        self._power.append((correlation.real**2 + correlation.imag**2).ravel())
        return self._peaks()

    def _peaks(self) -> list[Preamble]:
        power = self._power.data
        scores = power[:-1] + power[1:]  # a chirp between two samples shares its power between them
        first, last = self.searched_to - self._power.start, len(scores) - _LOOK_AROUND
        self.searched_to = self._power.start + last
        found = []
        for n in (first + np.flatnonzero(scores[first:last] > WORTH_TRYING)).tolist():
            if scores[n - _APART : n + _APART].argmax() != _APART:
                continue
            paths = np.maximum(power[n - GUARD : n + GUARD + 1] - 0.04, 0)
            centroid = n - GUARD + float(paths @ np.arange(len(paths)) / paths.sum())
            repeated = max(scores[n - CHIRP], scores[n + CHIRP]) > max(0.11, 0.4 * scores[n])
            strongest = n + int(power[n + 1] > power[n])
            start, profile = self._power.start, scores[n - CHIRP : n + CHIRP + 1]
            found.append(Preamble(start + strongest, start + centroid, float(scores[n]), bool(repeated), profile))
        return found
