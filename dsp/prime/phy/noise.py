"""Noise estimation: a running mean of each carrier's power over the FFT windows in which nobody sends."""

import numpy as np

from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.power import window_means
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.carriers import smooth_noise
from gridsniff.dsp.line.condition import LineCondition, idle_cells
from gridsniff.dsp.prime import spread
from gridsniff.dsp.prime.phy.ofdm import blanked_carriers
from gridsniff.dsp.prime.phy.params import CARRIERS, CHIRP, FFT_SIZE, GUARD, RATE_HZ
from gridsniff.dsp.stream import Array

_MEMORY = 256  # windows
_MOST_AT_ONCE = 32
_FEWEST = 12
_LOUD = 2.2  # times the quietest window; a louder one holds a frame that was not understood
_ALL_IDLE = 0x01010101  # a window's four flags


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
def _profile(mean: Array, count: int) -> Array:
    """Each carrier's smoothed noise over the mean of all."""
    profile, whole = smooth_noise(mean, float(count), 8), np.float32(0)
    for k in range(CARRIERS):
        whole += profile[k]
    for k in range(CARRIERS):
        profile[k] = max(profile[k] * CARRIERS / whole, 0.01)
    return profile


class NoiseTracker:
    def __init__(self) -> None:
        self._mean: Array = np.zeros(CARRIERS, np.float32)
        self._count = 0
        self.floor = 0.0  # in the band; 0 until it is known
        self.profile: Array = np.ones(CARRIERS, np.float32)  # each carrier's noise over the mean

    def update(self, samples: Array, idle: Array) -> float | None:
        """Takes an even spread of the FFT windows whose four flags all say idle. Returns their power in the band."""
        chosen = (idle.view(np.uint32) == _ALL_IDLE).nonzero()[0]
        if not len(chosen):
            return None
        windows = samples.reshape(-1, FFT_SIZE).take(chosen[:: (len(chosen) - 1) // _MOST_AT_ONCE + 1], axis=0)
        sums, count = _quiet_powers(blanked_carriers(windows))
        reading = float(sums.sum()) / count
        self._count = min(count + (0 if reading < self.floor / 4 else self._count), _MEMORY)
        self._mean += (sums - self._mean * count) / self._count
        self.floor += (reading - self.floor) * count / self._count
        if self._count >= _FEWEST and self.floor:
            self.profile = _profile(self._mean, self._count)
        return reading


CELL = FFT_SIZE // 4
_WORTH_A_CALL = 100  # windows
_SHORTEST_SEARCHED = 8 * CHIRP  # for a burst


class Silence:
    """Finds the time between frames. It gives the noise, the line's condition, and bursts with no preamble."""

    def __init__(self, line: SampleBuffer, noise: NoiseTracker) -> None:
        self._line, self._noise = line, noise
        self.condition: LineCondition | None = None
        self._busy: list[tuple[int, int]] = []
        self._explained_to = 0
        self._bursts: list[int] = []
        self.read_to = 0
        self.readings: list[float] = []

    @property
    def floor(self) -> float:
        """The noise in the band. Until that is known, the quietest of what is at hand."""
        if self._noise.floor:
            return self._noise.floor
        powers = window_means(self._line.read(max(0, self._line.start), 1 << 30), CHIRP)
        return float(powers[powers > 0].min()) if powers.any() else 0.0

    def _explain(self, until: int) -> None:
        if until - (start := max(self._explained_to, self._line.start)) < _SHORTEST_SEARCHED:
            return
        self._explained_to = start + ((until - start) // CHIRP - 4) * CHIRP
        self._bursts += [start + place for place in spread.rises(self._line.read(start, until - start))]

    def leave_out(self, start: int, end: int) -> None:
        self._busy.append((start, end))
        if start - self._explained_to >= _SHORTEST_SEARCHED:
            self._explain(start)
        self._explained_to = max(self._explained_to, end)

    def bursts(self, until: int) -> list[int]:
        """Those since the last call."""
        self._explain(until)
        bursts, self._bursts = self._bursts, []
        return bursts

    def read(self, until: int, is_last: bool) -> None:
        """No frame that starts before `until` is still to come."""
        start, count = self.read_to, (until - GUARD - self.read_to) // FFT_SIZE
        if count < (1 if is_last else _WORTH_A_CALL if self._noise.floor else 4):
            return
        idle = idle_cells(start, count * FFT_SIZE // CELL, CELL, self._busy, GUARD)
        self.read_to = start + count * FFT_SIZE
        last = self.read_to - GUARD
        self._busy = [span for span in self._busy if span[1] > last]
        samples = self._line.read(start, count * FFT_SIZE)
        if (reading := self._noise.update(samples, idle)) is not None:
            self.readings.append(reading)
        if self.condition:
            self.condition.hear(start / RATE_HZ, samples, idle)
