"""All that `generate` and `transmit` can make: each signal, and two plain tones."""

from collections.abc import Callable
from dataclasses import replace
from itertools import repeat

import numpy as np

from gridsniff.daemon.signals.links.generating import LINK_RATE_HZ, through_the_link
from gridsniff.daemon.signals.recipe import Generated, Recipe
from gridsniff.daemon.signals.table import SIGNALS, line_signals
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.errors import InputError

_CHUNK = 1 << 16


def tone(recipe: Recipe, real: bool = False) -> Generated:
    rate_hz = recipe.rate_hz or LINK_RATE_HZ
    count = round((recipe.seconds or 1.0) * rate_hz)
    mixer = Mixer(
        round((0.1 if recipe.own["carrier"] is None else recipe.own["carrier"]) * count), max(1, count)
    )  # whole turns, so it can loop
    chunks = (mixer.process(ones) for ones in repeat(np.ones(_CHUNK, np.complex64)))
    shaped = (chunk.real.astype(np.complex64) if real else chunk for chunk in chunks)
    return through_the_link(shaped, replace(recipe, seconds=count / rate_hz), rate_hz, rate_hz, 2.0, count / rate_hz)


def cosine(recipe: Recipe) -> Generated:
    return tone(recipe, real=True)


_TONES: dict[str, Callable[[Recipe], Generated]] = {"tone": tone, "cosine": cosine}
NAMES = [*SIGNALS, *_TONES]


def generate(name: str, recipe: Recipe) -> Generated:
    if recipe.impairments.sources and name not in line_signals():
        raise InputError("--noise is a power line's; it goes with --signal prime or g3")
    make: Callable[[Recipe], Generated] = _TONES.get(name) or SIGNALS[name].part("generator", "generate")
    return make(recipe)
