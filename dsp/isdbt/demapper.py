"""Turns carriers into soft bits, each weighted by its carrier's gain and noise, and measures the MER."""

from functools import cache

import numpy as np

from gridsniff.dsp.blocks.power import mean_power
from gridsniff.dsp.isdbt.layout import Geometry, Layer
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_TYPICAL_SOFT = 30.0


@kernel
def _demap_axis(
    values: Array, strength: Array, weights: Array, step: float, is_16qam: bool, levels: Array, errors: Array
) -> None:
    """One symbol's I or Q. Adds each carrier's squared distance from its nearest level, after equalising, to `errors`."""
    top, inner = np.float32(127), np.float32(2 * step)
    for k in range(len(values)):
        size = abs(values[k]) / strength[k]
        levels[0, k] = np.int32(np.rint(max(-top, min(top, values[k] * weights[k]))))
        levels[1, k] = np.int32(np.rint(max(-top, min(top, (size - inner) * strength[k] * weights[k]))))
        distance = (abs(size - inner) if is_16qam else size) - np.float32(step)
        errors[k] += min(distance * distance, np.float32(100))


@kernel
def _demap(carriers: Array, gains: Array, places: Array, weights: Array, soft: Array, errors: Array) -> None:
    """Works on all carriers in order, which vectorises, and picks the data carriers afterwards."""
    bits, count = soft.shape[2], carriers.shape[1]
    matched, strength, levels = (
        np.empty((2, count), np.float32),
        np.empty(count, np.float32),
        np.empty((2, 2, count), np.int8),
    )
    for symbol in range(len(carriers)):
        for k in range(count):
            product = carriers[symbol, k] * gains[symbol, k].conjugate()
            matched[0, k], matched[1, k] = product.real, product.imag
            strength[k] = gains[symbol, k].real ** 2 + gains[symbol, k].imag ** 2 + np.float32(1e-30)
        for axis in range(2):
            _demap_axis(
                matched[axis],
                strength,
                weights,
                0.5**0.5 if bits == 2 else 0.1**0.5,
                bits == 4,
                levels[axis],
                errors[symbol & 3],
            )
        for bit in range(bits):
            source, own = levels[bit & 1, bit >> 1], places[symbol & 3]
            for n in range(len(own)):
                soft[symbol, n, bit] = source[np.uint64(own[n])]


@cache
def _error_curve(bits: int) -> tuple[Array, Array]:
    """Noise powers, and the smaller error to the nearest point that each shows."""
    noises, deviates = np.logspace(-7, 2, 200), np.linspace(-5, 5, 401)
    step, density = 0.5**0.5 if bits == 2 else 0.1**0.5, np.exp(-(deviates**2) / 2)
    sizes = np.abs(step * np.arange(1, bits, 2)[:, None, None] + np.sqrt(noises / 2)[:, None] * deviates)
    distances = (sizes if bits == 2 else np.abs(sizes - 2 * step)) - step
    return noises, 2 * (distances**2).mean(axis=0) @ density / density.sum()


class Demapper:
    def __init__(self, geometry: Geometry, layer: Layer) -> None:
        self._places, self._bits = geometry.data_places, layer.bits
        self._has_data = np.array([np.bincount(own, minlength=geometry.carriers) for own in self._places], np.float32)
        self._share = self._has_data.mean(axis=0, dtype=float)  # of symbols with data there
        self._noise: Array = np.zeros(geometry.carriers)
        self._strength = 0.0
        self._batches = 0

    def process(self, carriers: Array, gains: Array) -> tuple[Array, float]:
        """Soft bits by symbol, data carrier and bit; and the mean squared error against what was really sent."""
        strength = mean_power(gains[::8].copy())
        self._batches += 1
        # Slowly, so that a fade's bits keep their low weight beside the others in the interleaver.
        self._strength += (float(strength.sum()) / len(strength) - self._strength) / min(self._batches, 8)
        usual = 2 * float(np.sort(self._noise)[len(strength) // 2]) + 1e-30
        trust = np.where(self._noise > usual, usual / 2 / (self._noise + 1e-30), 1)  # less under an interferer
        weights = (trust * _TYPICAL_SOFT * self._bits**0.5 / (self._strength + 1e-30)).astype(np.float32)
        soft = np.empty((len(carriers), self._places.shape[1], self._bits), np.int8)
        by_pattern = np.zeros((4, carriers.shape[1]), np.float32)
        _demap(carriers, gains, self._places, weights, soft, by_pattern)
        seen = (by_pattern * self._has_data).sum(axis=0)
        noises, shown = _error_curve(self._bits)
        errors = np.interp(seen / np.maximum(self._share * len(carriers), 1), shown, noises)
        self._noise += (errors * strength - self._noise) / min(self._batches, 8)
        return soft, float(errors @ self._share) / self._places.shape[1]
