"""Turns carriers into soft bits, each weighted by its carrier's gain and noise, and measures the MER."""

from functools import cache

import numpy as np

from gridsniff.dsp.blocks.power import mean_power
from gridsniff.dsp.isdbt.layout import Geometry, Layer
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_TYPICAL_SOFT, _MOST_SOFT = 30.0, np.float32(127)


@kernel
def _demap(carriers: Array, gains: Array, weights: Array, soft: Array, errors: Array) -> None:
    """The gains are those of every fourth symbol, with straight lines between. `soft` has the shape (symbol, bit, carrier).

    Each carrier's squared distance from its nearest point, after equalising, is added to `errors`, by symbol mod 4.
    """
    bits, width = soft.shape[1], soft.shape[2]
    step = np.float32(0.5**0.5 if bits == 2 else 0.1**0.5)
    axes, strengths = np.empty((2, width), np.float32), np.empty(width, np.float32)
    for symbol in range(len(carriers)):
        before, after, error = gains[symbol >> 2], gains[(symbol >> 2) + 1], errors[symbol & 3]
        for k in range(width):
            gain = before[k] + (after[k] - before[k]) * np.float32((symbol & 3) / 4)
            matched = carriers[symbol, k] * gain.conjugate()
            axes[0, k], axes[1, k] = matched.real, matched.imag
            strengths[k] = gain.real**2 + gain.imag**2 + np.float32(1e-30)
        for bit in range(bits):  # the signs of both axes, and then 16-QAM's sizes
            axis, levels = axes[bit & 1], soft[symbol, bit]
            for k in range(width if bit >= 2 else 0):
                axis[k] = abs(axis[k]) - strengths[k] * (step + step)
            for k in range(width):
                levels[k] = np.int32(np.rint(min(max(axis[k] * weights[k], -_MOST_SOFT), _MOST_SOFT)))
            for k in range(width if bit >= bits - 2 else 0):
                distance = abs(axis[k]) / strengths[k] - step
                error[k] += min(distance * distance, np.float32(100))


@cache
def _error_curve(bits: int) -> tuple[Array, Array]:
    """Noise powers, and the smaller error to the nearest point that each shows."""
    noises, deviates = np.logspace(-7, 2, 200), np.linspace(-5, 5, 401)
    step, density = 0.5**0.5 if bits == 2 else 0.1**0.5, np.exp(-(deviates**2) / 2)
    sizes = np.abs(step * np.arange(1, bits, 2)[:, None, None] + np.sqrt(noises / 2)[:, None] * deviates)
    distances = (sizes if bits == 2 else np.abs(sizes - 2 * step)) - step
    return noises, 2 * (distances**2).mean(axis=0) @ density / density.sum()


def data_bits(soft: Array, geometry: Geometry) -> Array:
    """What `Demapper.process` gives, by symbol, data carrier and bit."""
    symbols = np.arange(len(soft))
    result: Array = soft[symbols[:, None], :, geometry.data_places[symbols % 4]]
    return result


class Demapper:
    def __init__(self, geometry: Geometry, layer: Layer) -> None:
        self._count, self._bits = geometry.carriers, layer.bits
        has_data = np.array([np.bincount(own, minlength=geometry.width) for own in geometry.data_places])
        self._pattern_shares = has_data / np.maximum(has_data.mean(axis=0), 0.25)
        self._carrier_shares = has_data.mean(axis=0) / geometry.data_carriers
        self._noise: Array = np.zeros(geometry.width)
        self._strength = 0.0
        self._batches = 0

    def process(self, carriers: Array, gains: Array) -> tuple[Array, float]:
        """Soft bits by symbol, bit and carrier; and the mean squared error against what was really sent."""
        strength, count = mean_power(gains), self._count
        self._batches += 1
        # Slowly, so that a fade's bits keep their low weight beside the others in the interleaver.
        self._strength += (float(strength.sum()) / count - self._strength) / min(self._batches, 8)
        usual = float(np.sort(self._noise[:count])[count // 2]) + 1e-30
        full = _TYPICAL_SOFT * self._bits**0.5 / (self._strength + 1e-30)
        noise = np.where(self._noise > 2 * usual, self._noise, usual)  # a carrier under an interferer counts for less
        weights = (full * usual / noise).astype(np.float32)
        soft = np.empty((len(carriers), self._bits, len(weights)), np.int8)
        _demap(carriers, gains, weights, soft, by_pattern := np.zeros((4, len(weights)), np.float32))
        noises, shown = _error_curve(self._bits)
        errors = np.interp((by_pattern * self._pattern_shares).sum(axis=0) / len(carriers), shown, noises)
        self._noise += (errors * strength - self._noise) / min(self._batches, 8)
        return soft, float(errors @ self._carrier_shares)
