"""Synthetic bench links and tones."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, cycle, islice, repeat
from pathlib import Path

import numpy as np

from gridsniff.daemon.generators.recipe import Generated, Recipe
from gridsniff.daemon.reports.media import read_audio, read_image
from gridsniff.dsp.blocks.impairments import CLEAN, over_the_air
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.lab.frame_loss import blocks_until
from gridsniff.dsp.links import am, bpsk
from gridsniff.dsp.links import qpsk_image as image_link
from gridsniff.dsp.stream import Array

_LINK_RATE_HZ = 1e6
_CHUNK = 1 << 16


def _link(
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


def qpsk_image(recipe: Recipe) -> Generated:
    if recipe.input_path is None:
        raise InputError("name the image to send with --input")
    image, rate_hz, count = read_image(recipe.input_path), recipe.rate_hz or 2e6, recipe.count or 1
    chunks = chain.from_iterable(image_link.modulate(image) for _ in range(count))
    symbol_hz = rate_hz / image_link.SAMPLES_PER_SYMBOL
    return _link(chunks, recipe, rate_hz, symbol_hz, image_link.PEAK, count * image_link.sample_count(image) / rate_hz)


def _pieces(path: Path, size: int) -> Iterator[bytes]:
    with path.open("rb") as stream:
        yield from iter(lambda: stream.read(size), b"")


def bpsk_packets(recipe: Recipe) -> Generated:
    rate_hz, size = recipe.rate_hz or _LINK_RATE_HZ, recipe.length or 1000
    if recipe.input_path:
        packets: Iterator[Array] = map(bpsk.packet_symbols, _pieces(recipe.input_path, size))
        total = recipe.input_path.stat().st_size
    else:
        distinct = [bpsk.packet_symbols(payload) for payload in recipe.payloads] or [
            bpsk.packet_symbols(bpsk.pattern(size), True)
        ]
        count = recipe.count or len(recipe.payloads) or 10
        packets, total = (
            islice(cycle(distinct), None if recipe.seconds and not recipe.count else count),
            count * len(distinct[0]) // 8,
        )
    chunks = bpsk.modulate(
        packets, recipe.samples_per_symbol, bpsk.CARRIER if recipe.carrier is None else recipe.carrier
    )
    symbol_hz = rate_hz / recipe.samples_per_symbol
    return _link(chunks, recipe, rate_hz, symbol_hz, image_link.PEAK, 8 * total / symbol_hz)


def am_audio(recipe: Recipe) -> Generated:
    """With no file, a tone of 1 kHz."""
    if recipe.input_path:
        audio_hz, seconds, audio = read_audio(recipe.input_path)
    else:
        audio_hz, seconds = 48e3, recipe.seconds or 1.0
        audio = repeat(np.sin(2 * np.pi * np.arange(480) / 48), round(100 * seconds) + 1)
    rate_hz = recipe.rate_hz or _LINK_RATE_HZ
    chunks = am.modulate(
        audio, audio_hz, rate_hz, am.CARRIER if recipe.carrier is None else recipe.carrier, recipe.index
    )
    return _link(chunks, recipe, rate_hz, 32e3, 1.05 + recipe.index, seconds)


def tone(recipe: Recipe, real: bool = False) -> Generated:
    rate_hz = recipe.rate_hz or _LINK_RATE_HZ
    count = round((recipe.seconds or 1.0) * rate_hz)
    mixer = Mixer(
        round((0.1 if recipe.carrier is None else recipe.carrier) * count), max(1, count)
    )  # whole turns, so it can loop
    chunks = (mixer.process(ones) for ones in repeat(np.ones(_CHUNK, np.complex64)))
    shaped = (chunk.real.astype(np.complex64) if real else chunk for chunk in chunks)
    return _link(shaped, replace(recipe, seconds=count / rate_hz), rate_hz, rate_hz, 2.0, count / rate_hz)


def cosine(recipe: Recipe) -> Generated:
    return tone(recipe, real=True)
