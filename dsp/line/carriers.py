"""Figures for each carrier of a multicarrier signal."""

import math

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

RESPONSE_PARTS = 6


@kernel
def smooth_noise(raw: Array, count: float, reach: int) -> Array:
    """Average noise powers, each the mean of `count` readings, over neighbours; a carrier that stands out keeps its own."""
    smooth = np.empty(len(raw), np.float32)
    outlier = 1 + 4 / math.sqrt(count) + 3 / count
    for k in range(len(raw)):
        limit = np.inf
        for _ in range(2):
            total, used = 0.0, 0
            for n in range(max(0, k - reach), min(len(raw), k + reach + 1)):
                if raw[n] <= limit:
                    total += raw[n]
                    used += 1
            smooth[k] = total / used + 1e-30
            limit = outlier * smooth[k]
        if raw[k] > limit:
            smooth[k] = raw[k]
    return smooth


def channel_response(gain: Array) -> list[float]:
    """Of each sixth of the band, in dB from their mean."""
    parts = gain[: len(gain) - len(gain) % RESPONSE_PARTS].reshape(RESPONSE_PARTS, -1)
    powers = np.vecdot(parts, parts).real.tolist()
    mean = sum(powers) / RESPONSE_PARTS + 1e-30
    return [10 * math.log10((power + 1e-30) / mean) for power in powers]


def is_silent(carriers: Array, gain: Array) -> bool:
    """Whether a payload's symbols are over 12 dB weaker than its header led them to be."""
    return bool(16 * np.vdot(carriers, carriers).real < len(carriers) * np.vdot(gain, gain).real)
