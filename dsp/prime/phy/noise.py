"""Follows the line's noise on each carrier, from the stretches where nobody sends."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, load_split, store_split
from gridsniff.dsp.line.carriers import smooth_noise
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE
from gridsniff.dsp.prime.phy.symbols import NO_RESTART, carriers_of
from gridsniff.dsp.stream import Array

_MEMORY = 256  # windows
_MOST_AT_ONCE = 32
_FEWEST = 12
_LOUD = 2.2  # times the quietest window; a louder one holds a frame that was not understood
_ALL_IDLE = 0x01010101  # a window's four flags


@kernel
def _idle_windows(samples: Array, flags: Array) -> Array:
    """An even spread of them, end to end."""
    places, count = np.empty(len(flags), np.int64), 0
    for window in range(len(flags)):
        places[count] = window * FFT_SIZE
        count += flags[window] == _ALL_IDLE
    chosen, end = np.empty(_MOST_AT_ONCE * FFT_SIZE, np.complex64), 0
    for window in range(0, count, max(count - 1, 0) // _MOST_AT_ONCE + 1):
        for n in range(0, FFT_SIZE, LANES):
            store_split(chosen, end + n, load_split(samples, places[window] + n))
        end += FFT_SIZE
    return chosen[:end]


@kernel
def _sum(values: Array) -> float:
    whole = 0.0
    for n in range(len(values)):
        whole += values[n]
    return whole


@kernel
def _quiet_powers(carriers: Array) -> tuple[Array, int]:
    """Of (window, carrier): each carrier's power, summed over the windows that are not loud, and their count."""
    powers, totals = np.empty((len(carriers), CARRIERS), np.float32), np.zeros(len(carriers), np.float32)
    sums, least, count = np.zeros(CARRIERS, np.float32), np.inf, 0
    for window in range(len(carriers)):
        whole = np.float32(0)
        for k in range(CARRIERS):
            value = carriers[window, k]
            powers[window, k] = own = value.real**2 + value.imag**2
            whole += own
        totals[window], least = whole, min(least, float(whole))
    for window in range(len(carriers)):
        if totals[window] <= _LOUD * least:
            count += 1
            for k in range(CARRIERS):
                sums[k] += powers[window, k]
    return sums, count


@kernel
def _follow(
    samples: Array, flags: Array, restart: Array, mean: Array, known: int, floor: float, shape: Array
) -> tuple[float, float, int]:
    """Moves `mean` and `shape`, by carrier. Returns this reading's power, its weight, and how many windows are known."""
    windows = _idle_windows(samples, flags)
    if len(windows) == 0:
        return 0.0, 0.0, known
    sums, count = _quiet_powers(carriers_of(windows, FFT_SIZE, restart, 0.0))
    reading = _sum(sums) / count
    known = 0 if reading < floor / 4 else known
    known = min(known + count, _MEMORY)
    for k in range(CARRIERS):
        mean[k] += (sums[k] - mean[k] * count) / known
    if known >= _FEWEST:
        smooth = smooth_noise(mean, float(known), 8)
        scale = CARRIERS / _sum(smooth)
        for k in range(CARRIERS):
            shape[k] = max(smooth[k] * scale, 0.01)
    return reading, count / known, known


class NoiseTracker:
    def __init__(self) -> None:
        self._mean: Array = np.zeros(CARRIERS, np.float32)
        self._count = 0
        self.floor = 0.0  # in the band; 0 until it is known
        self.shape: Array = np.ones(CARRIERS, np.float32)  # each carrier's noise over the mean

    def update(self, samples: Array, idle: Array) -> float | None:
        """Takes the FFT windows whose four flags all say that they are idle; returns their in-band power."""
        self.shape = self.shape.copy()  # a tap may hold the last
        reading, weight, self._count = _follow(
            samples, idle.view(np.uint32), NO_RESTART, self._mean, self._count, self.floor, self.shape
        )
        self.floor += (reading - self.floor) * weight
        return reading if weight else None
