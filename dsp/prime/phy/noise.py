"""Follows the line's noise on each carrier, from the stretches where nobody sends."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.carriers import smooth_noise
from gridsniff.dsp.prime.phy.layout import CARRIERS
from gridsniff.dsp.prime.phy.symbols import blanked_carriers
from gridsniff.dsp.stream import Array

_MEMORY = 256  # windows
_MOST_AT_ONCE = 16
_FEWEST = 12


@kernel
def _quiet_mean(carriers: Array) -> tuple[Array, int]:
    """Each carrier's mean power, and over how many windows. Louder ones hold a frame that was not understood."""
    totals, mean = np.zeros(len(carriers), np.float32), np.zeros(CARRIERS, np.float32)
    for window in range(len(carriers)):
        for k in range(CARRIERS):
            totals[window] += carriers[window, k].real ** 2 + carriers[window, k].imag ** 2
    limit, count = 2.2 * totals.min(), 0
    for window in range(len(carriers)):
        if totals[window] <= limit:
            count += 1
            for k in range(CARRIERS):
                mean[k] += (carriers[window, k].real ** 2 + carriers[window, k].imag ** 2 - mean[k]) / count
    return mean, count


class NoiseTracker:
    def __init__(self) -> None:
        self._mean: Array = np.zeros(CARRIERS, np.float32)
        self._count = 0
        self.floor = 0.0  # in the band; 0 until it is known
        self.shape: Array = np.ones(CARRIERS, np.float32)  # each carrier's noise over the mean

    def update(self, windows: Array, idle: Array) -> float | None:
        """Takes the windows whose flags all say that they are idle; returns their in-band power."""
        if not len(places := np.flatnonzero(idle.all(axis=1))):
            return None
        reading, count = _quiet_mean(blanked_carriers(windows[places[:: -(-len(places) // _MOST_AT_ONCE)]]))
        if (total := float(reading.sum())) < self._mean.sum() / 4:
            self._count = 0
        self._count = min(self._count + count, _MEMORY)
        self._mean += (reading - self._mean) * (count / self._count)
        self.floor = float(self._mean.sum())
        if self._count >= _FEWEST:
            smooth = smooth_noise(self._mean, float(self._count), 8)
            self.shape = np.maximum(smooth * (CARRIERS / smooth.sum()), 0.01)
        return total
