"""Running a decoder once over made-up samples."""

from collections.abc import Iterable

import numpy as np

from gridsniff.daemon.signals.table import SIGNALS, neighbours
from gridsniff.dsp.blocks.impairments import Impairments, NoiseSource
from gridsniff.dsp.stream import Array, Decoder, SampleBlock

UNSTEADY = Impairments(20.0, sources=(NoiseSource("swept"),))  # it calls for removal and naming


def run_briefly(decoder: Decoder, chunks: Iterable[Array], rate_hz: float, seconds: float) -> None:
    for chunk in chunks:
        decoder.feed(SampleBlock(chunk, rate_hz))
        if (seconds := seconds - len(chunk) / rate_hz) < 0:
            break
    decoder.flush()


def look_for_others(signal: str) -> None:
    """As the service does on a line that gives no frame."""
    for other in neighbours(signal):
        SIGNALS[other].part("preambles", "count")(SampleBlock(np.ones(30_000, np.float32), 250e3))
