"""Synthetic BPSK packets."""

from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path

from gridsniff.daemon.signals.links.generating import LINK_RATE_HZ, through_the_link
from gridsniff.daemon.signals.recipe import Generated, Recipe
from gridsniff.dsp.links import bpsk
from gridsniff.dsp.links.burst import PEAK
from gridsniff.dsp.stream import Array


def _pieces(path: Path, size: int) -> Iterator[bytes]:
    with path.open("rb") as stream:
        yield from iter(lambda: stream.read(size), b"")


def generate(recipe: Recipe) -> Generated:
    rate_hz, size = recipe.rate_hz or LINK_RATE_HZ, recipe.length or 1000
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
        packets,
        recipe.own["samples_per_symbol"],
        bpsk.CARRIER if recipe.own["carrier"] is None else recipe.own["carrier"],
    )
    symbol_hz = rate_hz / recipe.own["samples_per_symbol"]
    return through_the_link(chunks, recipe, rate_hz, symbol_hz, PEAK, 8 * total / symbol_hz)
