"""The noise spectrum and its steady tones, from short windows between frames."""

from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.stream import Array, Fields
from gridsniff.dsp.units import decibels

_WINDOW_S = 2.048e-3  # it must fit between the frames of a busy line
_STEP_HZ, _BESIDE_HZ = 2e3, 20e3
_LOUD = 2.5  # windows this far over the quiet ones hold an impulse, or a frame that was not understood
_AROUND = 8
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


class Analyser:
    def __init__(self, band_hz: tuple[float, float], rate_hz: float, center_hz: float | None) -> None:
        octave = max(0, int(rate_hz * _WINDOW_S).bit_length() - 3)
        sizes = [base << octave for base in (4, 5, 6, 8)]
        self.size = min(sizes, key=lambda size: abs(size / rate_hz / _WINDOW_S - 1))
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
        shown = (frequencies_hz > band_hz[0] - _BESIDE_HZ) & (frequencies_hz < band_hz[1] + _BESIDE_HZ)
        self._bins, self._frequencies_hz = slice(bins[shown][0], bins[shown][-1] + 1), frequencies_hz[shown]
        around = np.pad(np.arange(len(self._frequencies_hz)), _AROUND, "reflect")
        self._around = np.lib.stride_tricks.sliding_window_view(around, 2 * _AROUND + 1)
        self._in_band = slice(*np.searchsorted(self._frequencies_hz, (band_hz[0], np.nextafter(band_hz[1], np.inf))))

    def measure(self, segments: list[Array]) -> tuple[Array, int]:
        """The sum of the quiet windows' spectra, and their count. Each segment holds whole windows."""
        if fft.has_size(self.size):
            spectra = fft.transform(np.concatenate(segments, dtype=np.complex64).reshape(-1, self.size), self._window)
        else:
            windows = np.concatenate(segments).reshape(-1, self.size)
            spectra = (np.fft.fft if self._is_complex else np.fft.rfft)(windows * self._window)
        sizes = np.abs(spectra[:, self._bins])
        loudness = np.sqrt(sizes[:, self._in_band]).sum(axis=1)  # of roots, so that a tone has little say
        quiet = sizes[loudness <= _LOUD**0.25 * sorted(loudness.tolist())[len(loudness) // 4]]
        return np.add.reduce(quiet * quiet, dtype=float), len(quiet)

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
                frequency_hz = excess @ self._frequencies_hz[peak - 2 : peak + 3] / excess.sum()
                tones.append(Tone(float(frequency_hz), float(excess.sum()), float(heights[peak])))
        return float(floors[self._in_band].sum()), sorted(tones, key=lambda tone: -tone.power)

    def describe(self, average: Average) -> Fields:
        cells = np.rint(self._frequencies_hz / _STEP_HZ).astype(int)
        places = cells - cells[0]
        means = np.bincount(places, average.total / average.count) / np.maximum(np.bincount(places), 1)
        levels = [decibels(float(mean) * _STEP_HZ / self._bin_hz) for mean in means]
        return {"first_hz": int(cells[0] * _STEP_HZ), "step_hz": int(_STEP_HZ), "levels_db": levels}
