"""Follows the line's noise on each carrier, from the stretches where nobody sends."""

import numpy as np

from gridsniff.dsp.blocks.power import mean_power
from gridsniff.dsp.line.carriers import smooth_noise
from gridsniff.dsp.prime.phy.layout import CARRIERS
from gridsniff.dsp.prime.phy.symbols import blanked_carriers
from gridsniff.dsp.stream import Array

_MEMORY = 256  # windows
_MOST_AT_ONCE = 32
_FEWEST = 12
_LOUD = 2.2  # times the quietest window; a louder one holds a frame that was not understood
_ALL_IDLE = np.ones(4, np.bool_).view(np.uint32)


class NoiseTracker:
    def __init__(self) -> None:
        self._mean: Array = np.zeros(CARRIERS, np.float32)
        self._count = 0
        self.floor = 0.0  # in the band; 0 until it is known
        self.shape: Array = np.ones(CARRIERS, np.float32)  # each carrier's noise over the mean

    def update(self, windows: Array, idle: Array) -> float | None:
        """Takes the windows whose four flags all say that they are idle; returns their in-band power."""
        if not len(places := (idle.view(_ALL_IDLE.dtype)[:, 0] == _ALL_IDLE).nonzero()[0]):
            return None
        carriers = blanked_carriers(windows.take(places[:: -(-len(places) // _MOST_AT_ONCE)], axis=0))
        totals = np.vecdot(carriers, carriers).real
        quiet = carriers[totals <= _LOUD * min(totals.tolist())]
        reading, count = mean_power(quiet), len(quiet)
        total = float(reading.sum())
        if total < self.floor / 4:
            self._count = 0
        self._count = min(self._count + count, _MEMORY)
        self._mean += (reading - self._mean) * (count / self._count)
        self.floor += (total - self.floor) * (count / self._count)
        if self._count >= _FEWEST:
            smooth = smooth_noise(self._mean, float(self._count), 8)
            self.shape = np.maximum(smooth * (CARRIERS / smooth.sum()), 0.01)
        return total
