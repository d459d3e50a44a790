"""A channel's shape, in few enough figures to publish for every station."""

import numpy as np

from gridsniff.dsp.stream import Array

_PARTS = 6


def channel_shape(gain: Array) -> list[float]:
    """Each sixth of the band, in dB from their mean."""
    powers = (gain.real**2 + gain.imag**2)[: len(gain) - len(gain) % _PARTS].reshape(_PARTS, -1).sum(axis=1) + 1e-30
    levels: list[float] = (10 * np.log10(powers / powers.mean())).tolist()
    return levels
