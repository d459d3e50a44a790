"""Cuts the stream into symbols, and keeps the carrier, the clock and the FFT window on the signal."""

import cmath
import math

import numpy as np

from gridsniff.dsp.blocks import fft, ofdm
from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.phasors import phasor, phasors
from gridsniff.dsp.isdbt.acquisition import Found
from gridsniff.dsp.isdbt.layout import RATE_HZ
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_SLEW = 2e-6  # the fastest that the window is moved, as a share of the clock: slow enough for the equaliser
_LEAST_COHERENCE = 0.25


@kernel
def _carriers(
    samples: Array, timing: tuple[float, ...], shape: tuple[int, ...], twiddles: Array, carriers: Array
) -> float:
    """An FFT of each symbol, from the middle of its guard, and rotated as if it began at the useful part.

    The first useful part is at `body`. `offset` cycles a sample are taken out, with `phase` cycles at `body`.
    `carriers` has the shape (symbol, width). Returns their power in a symbol, on average.
    """
    (body, period, phase, offset), (size, guard, count) = timing, shape
    starts, power = np.empty(len(carriers), np.int64), np.float32(0)
    for symbol in range(len(starts)):
        starts[symbol] = max(0, int(body + period * symbol - guard / 2 + 0.5))
    window = phasors(0.0, -2 * np.pi * offset, size)
    spectra = ofdm.demodulate(samples, starts, window, twiddles, -(count // 2), count, 0.0)
    for symbol, start in enumerate(starts):
        slope = 2 * np.pi / size * (body + period * symbol - start)
        rotations = phasors(slope * -(count // 2) - 2 * np.pi * (phase + offset * (start - body)), slope, count)
        for k in range(count):
            carriers[symbol, k] = own = spectra[symbol, k] * rotations[k] * np.float32(1 / size)
            power += own.real**2 + own.imag**2
        carriers[symbol, count:] = 0
    return float(power / len(carriers))


@kernel
def _guard_coherence(samples: Array, body: float, period: float, count: int, guard: int, size: int) -> float:
    """Between the last 32 samples or fewer of each guard but the first, and their copies."""
    both, power = 0j, 1e-30
    for symbol in range(1, count):
        end = int(body + period * symbol + 0.5)
        for n in range(end - min(guard, 32), end):
            early, late = samples[n], samples[n + size]
            both += late * early.conjugate()
            power += early.real**2 + early.imag**2 + late.real**2 + late.imag**2
    return 2 * abs(both) / power


@kernel
def _row_rotations(rows: Array) -> tuple[Array, complex, float]:
    """Each pilot's rotation from row to row, summed; the sum of those; and the later rows' power."""
    rotations, whole, energy = np.zeros(rows.shape[1], np.complex64), 0j, np.float32(1e-30)
    for row in range(1, len(rows)):
        for k in range(len(rotations)):
            rotations[k] += rows[row, k] * rows[row - 1, k].conjugate()
            energy += rows[row, k].real ** 2 + rows[row, k].imag ** 2
    for rotation in rotations:
        whole += complex(rotation)
    return rotations, whole, float(energy)


@kernel
def _turn_slope(rotations: Array, common: float) -> float:
    """Radians a carrier, by least squares."""
    weight = moment = spread = pull = leverage = 0.0
    back = phasor(-common)
    for k in range(len(rotations)):
        size, miss = (
            math.sqrt(float(rotations[k].real) ** 2 + float(rotations[k].imag) ** 2),
            (rotations[k] * back).imag,
        )
        weight, moment, spread = weight + size, moment + size * k, spread + size * k * k
        pull, leverage = pull + miss, leverage + miss * k
    return (leverage - pull * moment / weight) / (spread - moment * moment / weight) / 3


@kernel
def _pilot_rows(carriers: Array, pilots: Array) -> Array:
    """The channel on every third carrier, one row for each four symbols. The first symbol's number is 0 mod 4."""
    rows = np.empty((len(carriers) // 4, len(pilots) // 3), np.complex64)
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            rows[row, k] = carriers[4 * row + (k & 3), 3 * k] * (np.float32(1) / pilots[3 * k])
    return rows


class Tracker:
    def __init__(self, found: Found, start: int) -> None:
        """`start` is the position in the buffer of the samples in which the signal was found."""
        self.geometry = geometry = found.geometry
        self.position = start + found.body + (-found.pattern % 4) * geometry.symbol  # of the next useful part
        self.count = 4 * (16384 // geometry.symbol)  # symbols in a batch
        self._offset, self._period = found.offset, float(geometry.symbol)
        self._phase = self._slew = 0.0
        self._updates = 0
        self.power = 0.0  # of the symbols that were last read

    @property
    def offset_hz(self) -> float:
        return self._offset * RATE_HZ

    @property
    def clock_ppm(self) -> float:
        """Positive if the receiver samples too fast."""
        return (self._period / self.geometry.symbol - 1) * 1e6

    def available(self, buffer: SampleBuffer) -> int:
        return min(self.count, int((buffer.end - self.position) / (self._period + 0.1)) // 4 * 4)

    def read(self, buffer: SampleBuffer, carriers: Array) -> Array:
        """Fills `carriers` with the next symbols, and returns their pilots' rows."""
        geometry = self.geometry
        timing = self.position - buffer.start, self._period + self._slew, self._phase, self._offset
        shape = geometry.fft_size, geometry.guard, geometry.carriers
        self.power = _carriers(buffer.data, timing, shape, fft.twiddles(geometry.fft_size), carriers)
        return _pilot_rows(carriers, geometry.pilots)

    def guard_coherence(self, buffer: SampleBuffer, count: int) -> float:
        body, geometry = self.position - buffer.start, self.geometry
        return _guard_coherence(buffer.data, body, self._period, count, geometry.guard, geometry.fft_size)

    def advance(self, count: int) -> None:
        travelled = count * (self._period + self._slew)
        self.position += travelled
        self._phase = (self._phase + self._offset * travelled) % 1

    def correct(self, rows: Array, guard_coherence: float) -> bool:
        """Steer by how the pilots turned from row to row. False if they no longer repeat, or the guard has moved."""
        rotations, whole, energy = _row_rotations(rows)
        coherence, common = abs(whole) / energy, cmath.phase(whole)
        if coherence < _LEAST_COHERENCE or guard_coherence < 0.3 * coherence:
            return False
        slope = _turn_slope(rotations, common)
        self._updates += 1
        self._offset += max(0.5, 1 / self._updates) * common / (2 * np.pi * 4 * self._period)
        self._period -= max(0.05, 1 / self._updates) * (slope * self.geometry.fft_size / (2 * np.pi * 4) - self._slew)
        return True

    def steer(self, delay: float) -> None:
        """Move slowly towards the middle of the channel's echoes, which lies `delay` samples late."""
        self._slew = max(-_SLEW * self._period, min(0.05 * delay / self.count, _SLEW * self._period))
