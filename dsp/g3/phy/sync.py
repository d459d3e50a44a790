"""Preamble detection and timing, by a matched filter for the whole preamble p:

score[n] = |mean over m of conj(p[m]) x[n + m] / |x[n + m]||^2
"""

from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks import correlator
from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.g3.phy import transmitter
from gridsniff.dsp.g3.phy.params import DECIMATION, PREAMBLE
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

# A clean preamble scores about 1, and noise about 0.005.
WORTH_TRYING, SURELY_A_PREAMBLE = 0.07, 0.2
LENGTH = PREAMBLE // DECIMATION
_SIZE = 4096
_HOP = _SIZE - LENGTH
_MATCHED = correlator.matched_spectra(transmitter.preamble()[None, ::DECIMATION], _SIZE)


class Preamble(NamedTuple):
    position: int
    score: float
    profile: Array  # the score from a preamble's length before to as far after


@kernel
def _peaks(scores: Array) -> list[int]:
    """Each SYNCP also matches its neighbours, so a peak must be the highest within a preamble's length."""
    found, n = [], LENGTH
    while n < len(scores) - LENGTH:
        if not n % 64:
            ahead, high = scores[n:], np.int32(0)
            for k in range(64):
                high |= np.int32(ahead[k] > np.float32(WORTH_TRYING))
            if not high:
                n += 64
                continue
        away = 1
        while scores[n] > WORTH_TRYING and away <= LENGTH and scores[n - away] < scores[n] >= scores[n + away]:
            away += 1
        if away > LENGTH:
            found.append(n)
        n += 1
    return found


class PreambleFinder:
    def __init__(self) -> None:
        self._samples = SampleBuffer(lead_in=LENGTH)  # a capture may start inside its first preamble
        self._scores: Array = np.zeros(2 * LENGTH, np.float32)
        self.searched_to = -2 * LENGTH

    def process(self, samples: Array) -> list[Preamble]:
        self._samples.append(samples)
        if (hops := (len(self._samples.data) - LENGTH) // _HOP) < 1:
            return []
        (scores,) = correlator.append_phase_powers(self._scores[None], self._samples.data, hops, _HOP, _MATCHED)
        self._samples.take(hops * _HOP)
        start, self._scores = self.searched_to - LENGTH, scores[-2 * LENGTH :].copy()
        self.searched_to += hops * _HOP
        return [Preamble(start + n, float(scores[n]), scores[n - LENGTH : n + LENGTH + 1]) for n in _peaks(scores)]
