"""Finds the mains in noise, and folds a spectrogram by its phase. Spectrograms have the shape (row, bin).

Noise from rectifiers repeats each half cycle. Its frequency f is where the cyclic periodogram peaks:

    sum over bins of |sum over rows of w (log P - its mean) exp(-j 2 pi f t)|^2

Rows are weighted by w = 1 / level^2, so the gaps between frames count, and frames and bursts hardly do.
"""

from typing import Literal, NamedTuple

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

NOMINAL_HZ = (50, 60)
_TOLERANCE = 0.012
_BLOCK_S = 0.04  # so short that the tolerance rotates the phase little
_LEAST_HEIGHT, _LEAST_BROADBAND_HEIGHT = 14.0, 50.0  # over what independent rows give by chance


class Mains(NamedTuple):
    nominal_hz: int
    frequency_hz: float


def quantile(values: Array, share: float) -> Array:
    """Along the first axis, by the nearest rank. numpy's own interpolates, which is slower."""
    ranked: Array = np.sort(values, axis=0)[round(share * (len(values) - 1))]
    return ranked


def row_levels(logs: Array) -> Array:
    """Each row's geometric mean, on which a narrow interferer has little effect."""
    levels: Array = np.exp(logs.mean(axis=1), dtype=float)
    return levels


def quiet_weights(levels: Array) -> Array:
    """Digital silence tells nothing, and gets none."""
    is_heard = levels > 1e-9 * levels.max() + 1e-25
    least = quantile(levels[is_heard], 0.05) if is_heard.any() else 1.0
    weights: Array = is_heard / np.maximum(levels, least) ** 2
    return weights


@kernel
def _block_sums(values: Array, factors: Array, blocks: Array, count: int) -> Array:
    """The sum of each row times its factor, by block and bin."""
    sums = np.zeros((count, values.shape[1]), np.complex128)
    for row in range(len(values)):
        for k in range(values.shape[1]):
            sums[blocks[row], k] += values[row, k] * factors[row]
    return sums


def _peak(values: Array, weights: Array, times_s: Array, nominal_hz: int) -> tuple[float, float]:
    """The periodogram's height over chance, and the mains frequency at which it is highest."""
    values = np.subtract(values, np.einsum("r,rk", weights, values) / weights.sum(), dtype=np.float32, order="C")
    since_s = times_s - times_s[0]
    blocks = (since_s / _BLOCK_S).astype(np.int64)
    sums = _block_sums(values, weights * np.exp(-4j * np.pi * nominal_hz * since_s), blocks, blocks[-1] + 1)
    size = 4 << int(blocks[-1]).bit_length()
    offsets_hz = np.fft.fftfreq(size, _BLOCK_S) / 2
    heights = (np.abs(np.fft.fft(sums, size, axis=0)) ** 2).sum(axis=1)
    best = int((heights * (np.abs(offsets_hz) <= _TOLERANCE * nominal_hz)).argmax())
    before, here, after = heights.take([best - 1, best, best + 1], mode="wrap").tolist()
    between = min(max((after - before) / (4 * here - 2 * (before + after) + 1e-300), -0.5), 0.5)
    chance = float(weights**2 @ (values * values).sum(axis=1)) + 1e-300
    return here / chance, nominal_hz + float(offsets_hz[best] + between * offsets_hz[1])


def find_mains(logs: Array, weights: Array, times_s: Array) -> Mains | None:
    """By the part of the noise that moves in frequency, or else by its level. `times_s` rise."""
    if not weights.any():
        return None
    level = logs.mean(axis=1, keepdims=True)
    shapes, evenly = logs - level, (weights > 0) * 1.0
    trials = (
        (shapes, weights / weights.max(), _LEAST_HEIGHT),
        (shapes, evenly, _LEAST_HEIGHT),  # on a busy line the gaps are too few, but weak frames hide little
        (level, evenly, _LEAST_BROADBAND_HEIGHT),
    )
    for values, own, least in trials:
        (height, frequency_hz), nominal_hz = max((_peak(values, own, times_s, one), one) for one in NOMINAL_HZ)
        if height > least:
            return Mains(nominal_hz, frequency_hz)
    return None


def phase_steps(half_cycles: Array, count: int) -> Array:
    """Each row's place among `count` steps of a half cycle."""
    steps: Array = (half_cycles * count).astype(np.int64) % count
    return steps


@kernel
def fold(powers: Array, weights: Array, steps: Array, count: int) -> tuple[Array, Array]:
    """The weighted sum of the rows at each step, and the sum of their weights."""
    sums, totals = np.zeros((count, powers.shape[1])), np.zeros(count)
    for row in range(len(powers)):
        totals[steps[row]] += weights[row]
        for k in range(powers.shape[1]):
            sums[steps[row], k] += weights[row] * powers[row, k]
    return sums, totals


def pattern_of(sums: Array, totals: Array) -> Array:
    """The mean power by step and bin. A step with no row takes the mean of all."""
    mean = sums.sum(axis=0) / totals.sum()
    pattern: Array = np.where(totals[:, None] > 0, sums / np.maximum(totals, 1e-300)[:, None], mean) + 1e-30
    return pattern


def running_quantile(values: Array, reach: int, share: float, ends: Literal["clip", "wrap"] = "clip") -> Array:
    """Along the last axis, over so many bins either side."""
    near = np.arange(values.shape[-1])[:, None] + np.arange(-reach, reach + 1)
    ranked: Array = np.sort(values.take(near, axis=-1, mode=ends))
    return ranked[..., round(share * 2 * reach)]
