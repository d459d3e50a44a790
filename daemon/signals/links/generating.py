"""Scaling and impairing a synthetic bench link."""

from collections.abc import Iterable

import numpy as np

from gridsniff.daemon.signals.recipe import Generated, Recipe
from gridsniff.dsp.blocks.impairments import CLEAN, over_the_air
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.stream import Array

LINK_RATE_HZ = 1e6


def through_the_link(
    chunks: Iterable[Array], recipe: Recipe, rate_hz: float, band_hz: float, peak: float, seconds: float
) -> Generated:
    """A clean signal fills the range. An impaired one is turned down, to leave room for what is added."""
    impaired = recipe.impairments != CLEAN
    samples = (
        over_the_air(chunks, rate_hz, rate_hz, band_hz, recipe.impairments, recipe.seed, 0.85 * rate_hz)
        if impaired
        else chunks
    )
    scale = np.float32((0.3 if impaired else 1) / peak)
    return Generated(
        blocks_until((chunk * scale for chunk in samples), recipe.seconds or 1e8, rate_hz), recipe.seconds or seconds
    )
