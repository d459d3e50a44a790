"""Synthetic AM."""

from itertools import repeat

import numpy as np

from gridsniff.daemon.signals.am.sound import read_audio
from gridsniff.daemon.signals.links.generating import LINK_RATE_HZ, through_the_link
from gridsniff.daemon.signals.recipe import Generated, Recipe
from gridsniff.dsp.links import am


def generate(recipe: Recipe) -> Generated:
    """With no file, a tone of 1 kHz."""
    if recipe.input_path:
        audio_hz, seconds, audio = read_audio(recipe.input_path)
    else:
        audio_hz, seconds = 48e3, recipe.seconds or 1.0
        audio = repeat(np.sin(2 * np.pi * np.arange(480) / 48), round(100 * seconds) + 1)
    rate_hz = recipe.rate_hz or LINK_RATE_HZ
    chunks = am.modulate(
        audio,
        audio_hz,
        rate_hz,
        am.CARRIER if recipe.own["carrier"] is None else recipe.own["carrier"],
        recipe.own["index"],
    )
    return through_the_link(chunks, recipe, rate_hz, 32e3, 1.05 + recipe.own["index"], seconds)
