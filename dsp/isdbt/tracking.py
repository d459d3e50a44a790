"""Cuts the stream into symbols, and keeps the carrier, the clock and the FFT window on the signal."""

import numpy as np
from scipy import fft

from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.isdbt.acquisition import Found
from gridsniff.dsp.isdbt.layout import RATE_HZ
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_SLEW = 2e-6  # the fastest that the window is moved, as a share of the clock: slow enough for the equaliser
_LEAST_COHERENCE = 0.25


@kernel
def _cut(samples: Array, starts: Array, size: int, offset: float) -> Array:
    """Windows of `size`, each rid of `offset` cycles a sample from its own start, and scaled for the FFT."""
    windows, spin = np.empty((len(starts), size), np.complex64), np.empty(size, np.complex64)
    phasor, step = complex(1 / size), np.exp(-2j * np.pi * offset)
    for n in range(size):
        spin[n] = phasor
        phasor *= step
    for symbol in range(len(starts)):
        source = samples[starts[symbol] : starts[symbol] + len(spin)]
        for n in range(len(spin)):
            windows[symbol, n] = source[n] * spin[n]
    return windows


@kernel
def _pick(spectra: Array, count: int, first_turns: Array, steps: Array) -> Array:
    """The middle `count` bins, each symbol's under its own phase ramp."""
    carriers, size = np.empty((len(spectra), count), np.complex64), spectra.shape[1]
    half, ramp = count // 2, np.empty(count, np.complex64)
    for symbol in range(len(spectra)):
        # By doubling, so that no product waits for the one before.
        ramp[0], step, filled = first_turns[symbol], steps[symbol], 1
        while filled < count:
            rest, jump = ramp[filled : 2 * filled], np.complex64(step)
            for k in range(len(rest)):
                rest[k] = ramp[k] * jump
            step, filled = step * step, 2 * filled
        for side in range(2):
            source = spectra[symbol, :half] if side else spectra[symbol, size - half :]
            target, turns = carriers[symbol, side * half :], ramp[side * half :]
            for k in range(half):
                target[k] = source[k] * turns[k]
    return carriers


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
        size = self.geometry.fft_size
        bodies = self.position + (self._period + self._slew) * np.arange(count)
        starts = np.maximum(np.rint(bodies - self.geometry.guard / 2).astype(np.int64), tape.start)
        spectra = fft.fft(_cut(tape.data, starts - tape.start, size, self._offset), overwrite_x=True)
        slopes = 2 * np.pi * (bodies - starts) / size
        phases = slopes * self.geometry.offsets[0] - 2 * np.pi * (self._phase + self._offset * (starts - self.position))
        return _pick(spectra, self.geometry.carriers, np.exp(1j * phases), np.exp(1j * slopes))

    def guard_coherence(self, tape: Tape, count: int) -> float:
        guard = self.geometry.guard
        ends = np.rint(self.position + self._period * np.arange(1, count)).astype(np.int64) - tape.start
        places = ends[:, None] - np.arange(1, min(guard, 32) + 1) * max(1, guard // 32)
        early, late = tape.data.take(places), tape.data.take(places + self.geometry.fft_size)
        return float(2 * abs(np.vdot(early, late)) / (np.vdot(early, early).real + np.vdot(late, late).real + 1e-30))

    def advance(self, count: int) -> None:
        travelled = count * (self._period + self._slew)
        self.position += travelled
        self._phase = (self._phase + self._offset * travelled) % 1

    def correct(self, rows: Array, guard_coherence: float) -> bool:
        """Steer by how the pilots turned from row to row. False if they no longer repeat, or the guard has moved."""
        turns = (rows[1:] * rows[:-1].conj()).sum(axis=0)
        coherence = abs(turns.sum()) / (np.vdot(rows[1:], rows[1:]).real + 1e-30)
        if coherence < _LEAST_COHERENCE or guard_coherence < 0.3 * coherence:
            return False
        common, weights = float(np.angle(turns.sum())), np.abs(turns)
        places = self.geometry.offsets[::3] - self.geometry.offsets[::3] @ weights / weights.sum()
        slope = float((turns * np.exp(-1j * common)).imag @ places / (weights @ places**2))
        self._updates += 1
        self._offset += max(0.5, 1 / self._updates) * common / (2 * np.pi * 4 * self._period)
        self._period -= max(0.05, 1 / self._updates) * (slope * self.geometry.fft_size / (2 * np.pi * 4) - self._slew)
        return True

    def steer(self, delay: float) -> None:
        """Move slowly towards the middle of the channel's echoes, which lies `delay` samples late."""
        self._slew = max(-_SLEW * self._period, min(0.05 * delay / self.count, _SLEW * self._period))
