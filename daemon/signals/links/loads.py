"""The channel that the links are timed through."""

from collections.abc import Iterator

from gridsniff.dsp.blocks.impairments import Impairments, over_the_air
from gridsniff.dsp.stream import Array


def as_received(chunks: Iterator[Array], rate_hz: float) -> Iterator[Array]:
    return over_the_air(
        chunks, rate_hz, rate_hz, rate_hz / 8, Impairments(20, clock_ppm=20, offset_hz=3e3), 0, 0.7 * rate_hz
    )
