"""The noise spectrum and its steady tones, from short windows between frames."""

from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array, Fields
from gridsniff.dsp.units import decibels

_WINDOW_S = 2.048e-3  # it must fit between the frames of a busy line
_STEP_HZ, _BESIDE_HZ = 2e3, 20e3
_LOUD = 2.5  # windows this far over the quiet ones hold an impulse, or a frame that was not understood
_AROUND = 8
_UNSTEADY, _HUMP, _HUMP_BINS = 3.2, 8.0, 24
FEWEST_WINDOWS = 6


class Tone(NamedTuple):
    frequency_hz: float
    power: float
    height: float  # over the floor beside it


class Average:
    """Of the bins' powers, which add up to the signal's."""

    def __init__(self) -> None:
        self.total: Array = np.zeros(1)
        self.count = 0

    def add(self, total: Array, count: int) -> None:
        self.total, self.count = self.total + total if self.count else total, self.count + count


@kernel
def _is_unsteady(sizes: Array) -> bool:
    """By spectral kurtosis, mean(P^2) / mean(P)^2 over eight bins, which is 2 for steady noise; or by a peak, which may move."""
    sums, squares, highest = np.full(sizes.shape[1], 1e-100), np.zeros(sizes.shape[1]), 0.0
    for row in range(len(sizes)):
        for k in range(sizes.shape[1]):
            power = np.float64(sizes[row, k]) ** 2
            sums[k], squares[k] = sums[k] + power, squares[k] + power * power
    for first in range(0, sizes.shape[1] - 7, 4):
        total = 0.0
        for k in range(first, first + 8):
            total += (len(sizes) + 1) * squares[k] / sums[k] ** 2 / 8
        highest = max(highest, total)
    for k in range(_HUMP_BINS, sizes.shape[1] - _HUMP_BINS):
        if sums[k] > _HUMP * max(sums[k - _HUMP_BINS], sums[k + _HUMP_BINS]):
            return True
    return highest > _UNSTEADY


class Analyser:
    def __init__(
        self,
        band_hz: tuple[float, float],
        rate_hz: float,
        center_hz: float | None,
        window_s: float = _WINDOW_S,
        beside_hz: float = _BESIDE_HZ,
    ) -> None:
        octave = max(0, int(rate_hz * window_s).bit_length() - 3)
        sizes = [base << octave for base in (4, 5, 6, 8)]
        self.size = min(sizes, key=lambda size: abs(size / rate_hz / window_s - 1))
        self._is_complex, self._bin_hz = center_hz is not None, rate_hz / self.size
        window = np.hanning(self.size + 1)[:-1]
        self._window = (window * np.sqrt((1 if self._is_complex else 2) / (window**2).sum() / self.size)).astype(
            np.float32
        )
        middle = self.size // 2
        if self._is_complex:
            self._window[1::2] *= -1  # which puts the centre in the middle bin
        bins = np.arange(1, self.size) if self._is_complex else np.arange(3, middle)
        frequencies_hz = (bins - middle * self._is_complex) * self._bin_hz + (center_hz or 0)
        shown = (frequencies_hz > band_hz[0] - beside_hz) & (frequencies_hz < band_hz[1] + beside_hz)
        self._bins, self.frequencies_hz = slice(bins[shown][0], bins[shown][-1] + 1), frequencies_hz[shown]
        around = np.pad(np.arange(len(self.frequencies_hz)), _AROUND, "reflect")
        self._around = np.lib.stride_tricks.sliding_window_view(around, 2 * _AROUND + 1)
        self._in_band = slice(*np.searchsorted(self.frequencies_hz, (band_hz[0], np.nextafter(band_hz[1], np.inf))))
        self.is_in_band = (self.frequencies_hz >= band_hz[0]) & (self.frequencies_hz <= band_hz[1])

    def sizes(self, windows: Array) -> Array:
        """The magnitudes, by window and bin."""
        if fft.has_size(self.size):
            spectra = fft.transform(windows.astype(np.complex64, order="C", copy=False), self._window)
        else:
            spectra = (np.fft.fft if self._is_complex else np.fft.rfft)(windows * self._window)
        sizes: Array = np.abs(spectra[:, self._bins])
        return sizes

    def measure(self, segments: list[Array]) -> tuple[Array, int, bool]:
        """The sum of the quiet windows' spectra, their count, and whether the noise is unsteady.

        Each segment holds whole windows.
        """
        sizes = self.sizes(np.concatenate(segments).reshape(-1, self.size))
        loudness = np.sqrt(sizes[:, self._in_band]).sum(axis=1)  # of roots, so that a tone has little say
        quiet = sizes[loudness <= _LOUD**0.25 * sorted(loudness.tolist())[len(loudness) // 4]]
        is_unsteady = len(quiet) < len(sizes) or _is_unsteady(sizes)
        return np.add.reduce(quiet * quiet, dtype=float), len(quiet), is_unsteady

    def _floors(self, powers: Array) -> Array:
        floors: Array = np.sort(powers[self._around], axis=1)[:, _AROUND] + 1e-30
        return floors

    def read(self, average: Average, least_height: float) -> tuple[float, list[Tone]]:
        """The band's noise without its tones, and the tones, strongest first."""
        powers, count = average.total / average.count, average.count
        floors, tones = self._floors(powers), []
        heights = powers / floors
        by_chance = 1 + 8 / count**0.5 + 20 / count
        for peak in np.flatnonzero(heights[2:-2] > max(least_height, by_chance)) + 2:
            if powers[peak] == powers[peak - 2 : peak + 3].max():
                # Under a Hann window, the centroid of the power over the floor is the tone's frequency.
                excess = powers[peak - 2 : peak + 3] - floors[peak]
                excess[0 if excess[1] < excess[3] else 4] = 0
                frequency_hz = excess @ self.frequencies_hz[peak - 2 : peak + 3] / excess.sum()
                tones.append(Tone(float(frequency_hz), float(excess.sum()), float(heights[peak])))
        return float(floors[self._in_band].sum()), sorted(tones, key=lambda tone: -tone.power)

    def describe(self, average: Average) -> Fields:
        cells = np.rint(self.frequencies_hz / _STEP_HZ).astype(int)
        places = cells - cells[0]
        means = np.bincount(places, average.total / average.count) / np.maximum(np.bincount(places), 1)
        levels = [decibels(float(mean) * _STEP_HZ / self._bin_hz) for mean in means]
        return {"first_hz": int(cells[0] * _STEP_HZ), "step_hz": int(_STEP_HZ), "levels_db": levels}
