"""Synthetic one-seg broadcasts."""

from collections.abc import Iterator
from pathlib import Path

from gridsniff.daemon.generators.recipe import Generated, Recipe
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.isdbt import layout, transmitter
from gridsniff.dsp.isdbt.tuning import require_cover
from gridsniff.dsp.lab.frame_loss import blocks_until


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


def isdbt(recipe: Recipe) -> Generated:
    rate_hz, seconds, lengths = (
        recipe.rate_hz or layout.RATE_HZ,
        recipe.seconds or 3.0,
        layout.interleave_lengths(recipe.mode),
    )
    require_cover(rate_hz, 0.0)
    if recipe.interleave not in (None, *lengths):
        raise InputError(f"in mode {recipe.mode}, --interleave is one of {', '.join(map(str, lengths))}")
    geometry = layout.Geometry(recipe.mode, int(recipe.guard[2:]))
    layer = layout.Layer(
        recipe.modulation, recipe.code_rate, lengths[3] if recipe.interleave is None else recipe.interleave
    )
    packets = _looped_packets(recipe.input_path) if recipe.input_path else transmitter.filler_packets(recipe.seed)
    samples = transmitter.broadcast(
        packets, geometry, layer, rate_hz, recipe.impairments, alarm=recipe.alarm, seed=recipe.seed
    )
    return Generated(blocks_until(samples, seconds, rate_hz), seconds)
