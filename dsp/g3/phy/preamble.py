"""Finds preambles, by matching each sample's phase with the whole of one."""

from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks.impulses import phase_only
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.g3.phy import transmitter
from gridsniff.dsp.g3.phy.layout import DECIMATION, PREAMBLE
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

# A clean preamble scores about 1, and noise about 0.005.
WORTH_TRYING, SURELY_A_PREAMBLE = 0.07, 0.2
LENGTH = PREAMBLE // DECIMATION
_SIZE, _HOP = 4800, 4096  # a chunk is then eight whole blocks, which the FFT takes four at a time
_SENT = transmitter.preamble()[::DECIMATION]
_MATCHED = (np.conj(np.fft.fft(_SENT, _SIZE)) / np.abs(_SENT).sum()).astype(np.complex64)


class Preamble(NamedTuple):
    position: int
    score: float
    profile: Array  # the score from a preamble's length before to as far after


@kernel
def _append_scores(held: Array, correlation: Array) -> Array:
    scores = np.empty(len(held) + len(correlation) * _HOP, np.float32)
    for n in range(len(held)):
        scores[n] = held[n]
    for block in range(len(correlation)):
        source, target = correlation[block], scores[len(held) + block * _HOP :]
        for n in range(_HOP):
            target[n] = source[n].real ** 2 + source[n].imag ** 2
    return scores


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
        self._phases = Tape(lead_in=LENGTH)  # a capture may start inside its first preamble
        self._scores: Array = np.zeros(2 * LENGTH, np.float32)
        self.searched_to = -2 * LENGTH

    def process(self, samples: Array) -> list[Preamble]:
        self._phases.append(phase_only(samples))
        if (hops := (len(self._phases.data) - _SIZE) // _HOP + 1) < 1:
            return []
        item = self._phases.data.itemsize
        spectra = np.fft.fft(
            np.ndarray((hops, _SIZE), np.complex64, self._phases.data, strides=(_HOP * item, item)), norm="ortho"
        )
        spectra *= _MATCHED
        self._phases.take(hops * _HOP)
        scores = _append_scores(self._scores, np.fft.ifft(spectra, norm="ortho"))
        start, self._scores = self.searched_to - LENGTH, scores[-2 * LENGTH :].copy()
        self.searched_to += hops * _HOP
        return [Preamble(start + n, float(scores[n]), scores[n - LENGTH : n + LENGTH + 1]) for n in _peaks(scores)]
