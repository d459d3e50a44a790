"""Follows the line's noise on each carrier, from the stretches where nobody sends."""

import numpy as np

from gridsniff.dsp.prime.phy import channel
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE
from gridsniff.dsp.stream import Array

_MEMORY = 256  # windows
_MOST_AT_ONCE = 16
_FEWEST = 12


class NoiseTracker:
    def __init__(self) -> None:
        self._mean: Array = np.zeros(CARRIERS, np.float32)
        self._count = 0
        self.shape: Array = np.ones(CARRIERS, np.float32)  # each carrier's noise over the mean

    def update(self, idle: Array) -> float | None:
        """Take windows that lie outside every known frame; returns their in-band power."""
        if not len(idle):
            return None
        powers = channel.power(channel.spectra(idle[:: -(-len(idle) // _MOST_AT_ONCE)].reshape(-1, FFT_SIZE)))
        totals = powers.sum(axis=1)
        # Louder windows hold an impulse or a frame that was not understood.
        quiet = powers[totals <= 1.8 * np.sort(totals)[len(totals) // 4]]
        reading = quiet.mean(axis=0)
        if reading.sum() < self._mean.sum() / 4:
            self._count = 0
        self._count = min(self._count + len(quiet), _MEMORY)
        self._mean += (reading - self._mean) * (len(quiet) / self._count)
        if self._count >= _FEWEST:
            smooth = channel.smooth_noise(self._mean, float(self._count))
            self.shape = np.maximum(smooth / smooth.mean(), 0.01)
        return float(reading.sum())
