"""A picture, as the link sends it."""

from itertools import chain

from gridsniff.daemon.signals.links.generating import through_the_link
from gridsniff.daemon.signals.qpsk_image.pictures import read_image
from gridsniff.daemon.signals.recipe import Generated, Recipe
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.links import qpsk_image as image_link
from gridsniff.dsp.links.burst import PEAK


def generate(recipe: Recipe) -> Generated:
    if recipe.input_path is None:
        raise InputError("name the image to send with --input")
    image, rate_hz, count = read_image(recipe.input_path), recipe.rate_hz or 2e6, recipe.count or 1
    chunks = chain.from_iterable(image_link.modulate(image) for _ in range(count))
    symbol_hz = rate_hz / image_link.SAMPLES_PER_SYMBOL
    return through_the_link(chunks, recipe, rate_hz, symbol_hz, PEAK, count * image_link.sample_count(image) / rate_hz)
