"""Cuts the stream into symbols, and keeps the carrier, the clock and the FFT window on the signal."""

import cmath
import math

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.isdbt.acquisition import Found
from gridsniff.dsp.isdbt.layout import RATE_HZ
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import phasor, ramp
from gridsniff.dsp.jit.lanes import LANES, load, load_split, store, store_split
from gridsniff.dsp.stream import Array

_SLEW = 2e-6  # the fastest that the window is moved, as a share of the clock: slow enough for the equaliser
_LEAST_COHERENCE = 0.25


@kernel
def _carriers(
    samples: Array, starts: Array, offset: float, phases: Array, slopes: Array, size: int, count: int, turns: Array
) -> Array:
    """Windows of `size`, rid of `offset` cycles a sample; then the middle `count` bins, each symbol's under its own ramp."""
    carriers, work = np.empty((len(starts), count), np.complex64), np.empty(2 * size, np.complex64)
    spin, spectrum = np.empty(size, np.complex64), np.empty(size, np.complex64)
    run, onward = ramp(0.0, -2 * np.pi * offset)
    for n in range(0, size, LANES):
        store_split(spin, n, run * (1 / size))
        run *= onward
    lowest = size // 2 - count // 2
    for symbol in range(len(starts)):
        for n in range(0, size, LANES):
            store_split(work, n, load(samples, starts[symbol] + n) * load_split(spin, n))
        source = fft.in_work(work, size, turns)
        for n in range(lowest & -LANES, lowest + count, LANES):
            store(spectrum, n, load_split(work, source + (n ^ size // 2)))
        run, onward = ramp(phases[symbol], slopes[symbol])
        for k in range(0, count - LANES, LANES):
            store(carriers, symbol * count + k, load(spectrum, lowest + k) * run)
            run *= onward
        run, _ = ramp(phases[symbol] + slopes[symbol] * (count - LANES), slopes[symbol])
        store(carriers, (symbol + 1) * count - LANES, load(spectrum, lowest + count - LANES) * run)
    return carriers


@kernel
def _guard_coherence(samples: Array, body: float, period: float, count: int, guard: int, size: int) -> float:
    """Between up to 32 samples of each guard but the first, and their copies."""
    both, power = 0j, 1e-30
    for symbol in range(1, count):
        for n in range(1, min(guard, 32) + 1):
            place = int(body + period * symbol + 0.5) - n * max(1, guard // 32)
            early, late = samples[place], samples[place + size]
            both += late * early.conjugate()
            power += early.real**2 + early.imag**2 + late.real**2 + late.imag**2
    return 2 * abs(both) / power


@kernel
def _row_turns(rows: Array) -> tuple[Array, float]:
    """Each pilot's turn from row to row, summed; and the later rows' power."""
    turns, power = np.zeros(rows.shape[1], np.complex64), np.float32(1e-30)
    for row in range(1, len(rows)):
        for k in range(len(turns)):
            turns[k] += rows[row, k] * rows[row - 1, k].conjugate()
            power += rows[row, k].real ** 2 + rows[row, k].imag ** 2
    return turns, float(power)


@kernel
def _turn_slope(turns: Array, common: float) -> float:
    """Radians a carrier, by least squares."""
    weight = moment = spread = pull = leverage = 0.0
    back = phasor(-common)
    for k in range(len(turns)):
        size, miss = math.sqrt(float(turns[k].real) ** 2 + float(turns[k].imag) ** 2), (turns[k] * back).imag
        weight, moment, spread = weight + size, moment + size * k, spread + size * k * k
        pull, leverage = pull + miss, leverage + miss * k
    return (leverage - pull * moment / weight) / (spread - moment * moment / weight) / 3


@kernel
def pilot_rows(carriers: Array, pilots: Array) -> Array:
    """The channel on every third carrier, one row for each four symbols. The first symbol's number is 0 mod 4."""
    rows = np.empty((len(carriers) // 4, carriers.shape[1] // 3), np.complex64)
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            rows[row, k] = carriers[4 * row + (k & 3), 3 * k] * (np.float32(1) / pilots[3 * k])
    return rows


class Tracker:
    def __init__(self, found: Found, start: int) -> None:
        """`start` is the position on the tape of the samples in which the signal was found."""
        self.geometry = geometry = found.geometry
        self.position = start + found.body + (-found.pattern % 4) * geometry.symbol  # of the next useful part
        self.count = 4 * (16384 // geometry.symbol)  # symbols in a batch
        self._offset, self._period = found.offset, float(geometry.symbol)
        self._phase = self._slew = 0.0
        self._updates = 0

    @property
    def offset_hz(self) -> float:
        return self._offset * RATE_HZ

    @property
    def clock_ppm(self) -> float:
        """Positive if the receiver samples too fast."""
        return (self._period / self.geometry.symbol - 1) * 1e6

    def available(self, tape: Tape) -> int:
        return min(self.count, int((tape.end - self.position) / (self._period + 0.1)) // 4 * 4)

    def read(self, tape: Tape, count: int) -> Array:
        size, count_each = self.geometry.fft_size, self.geometry.carriers
        bodies = self.position + (self._period + self._slew) * np.arange(count)
        starts = np.maximum(np.rint(bodies - self.geometry.guard / 2).astype(np.int64), tape.start)
        slopes = 2 * np.pi / size * (bodies - starts)
        phases = slopes * -(count_each // 2) - 2 * np.pi * (self._phase + self._offset * (starts - self.position))
        starts -= tape.start
        return _carriers(tape.data, starts, self._offset, phases, slopes, size, count_each, fft.twiddles(size))

    def guard_coherence(self, tape: Tape, count: int) -> float:
        body, geometry = self.position - tape.start, self.geometry
        return _guard_coherence(tape.data, body, self._period, count, geometry.guard, geometry.fft_size)

    def advance(self, count: int) -> None:
        travelled = count * (self._period + self._slew)
        self.position += travelled
        self._phase = (self._phase + self._offset * travelled) % 1

    def correct(self, rows: Array, guard_coherence: float) -> bool:
        """Steer by how the pilots turned from row to row. False if they no longer repeat, or the guard has moved."""
        turns, power = _row_turns(rows)
        whole = complex(turns.sum())
        coherence, common = abs(whole) / power, cmath.phase(whole)
        if coherence < _LEAST_COHERENCE or guard_coherence < 0.3 * coherence:
            return False
        slope = _turn_slope(turns, common)
        self._updates += 1
        self._offset += max(0.5, 1 / self._updates) * common / (2 * np.pi * 4 * self._period)
        self._period -= max(0.05, 1 / self._updates) * (slope * self.geometry.fft_size / (2 * np.pi * 4) - self._slew)
        return True

    def steer(self, delay: float) -> None:
        """Move slowly towards the middle of the channel's echoes, which lies `delay` samples late."""
        self._slew = max(-_SLEW * self._period, min(0.05 * delay / self.count, _SLEW * self._period))
