"""Synthetic one-seg broadcasts."""

from collections.abc import Iterator
from pathlib import Path

from gridsniff.daemon.signals.recipe import Generated, Recipe
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.isdbt import layout, transmitter
from gridsniff.dsp.isdbt.tuning import require_cover


def _looped_packets(path: Path) -> Iterator[bytes]:
    while True:
        with path.open("rb") as stream:
            count = 0
            while (
                len(packet := stream.read(layout.PACKET_BYTES)) == layout.PACKET_BYTES and packet[0] == layout.SYNC_BYTE
            ):
                count += 1
                yield packet
        if not count or len(packet) == layout.PACKET_BYTES:
            raise InputError(
                f"{path} is no transport stream of 188-byte packets; make one with: ffmpeg -i INPUT -f mpegts OUT.ts"
            )


def generate(recipe: Recipe) -> Generated:
    rate_hz, seconds, lengths = (
        recipe.rate_hz or layout.RATE_HZ,
        recipe.seconds or 3.0,
        layout.interleave_lengths(recipe.own["mode"]),
    )
    require_cover(rate_hz, 0.0)
    if recipe.own["interleave"] not in (None, *lengths):
        raise InputError(f"in mode {recipe.own['mode']}, --interleave is one of {', '.join(map(str, lengths))}")
    geometry = layout.Geometry(recipe.own["mode"], int(recipe.own["guard"][2:]))
    layer = layout.Layer(
        recipe.own["modulation"],
        recipe.own["code_rate"],
        lengths[3] if recipe.own["interleave"] is None else recipe.own["interleave"],
    )
    packets = _looped_packets(recipe.input_path) if recipe.input_path else transmitter.filler_packets(recipe.seed)
    samples = transmitter.broadcast(
        packets, geometry, layer, rate_hz, recipe.impairments, alarm=recipe.own["alarm"], seed=recipe.seed
    )
    return Generated(blocks_until(samples, seconds, rate_hz), seconds)
