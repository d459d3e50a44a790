"""Sends frames over a simulated line to the real G3 decoder, and counts what arrives."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.g3.decoder import G3Decoder
from gridsniff.dsp.g3.phy.params import Scheme
from gridsniff.dsp.line.scoring import Score, frames_of, score_frames
from gridsniff.dsp.sim import g3_traffic as traffic
from gridsniff.dsp.stream import Fields, SampleBlock


def decode_frames(blocks: Iterable[SampleBlock], **options: Any) -> list[Fields]:
    return frames_of(G3Decoder(**options), blocks)


def measure(
    scheme: Scheme,
    impairments: Impairments,
    count: int,
    length: int = 100,
    seed: int = 0,
    mode: traffic.Mode = traffic.PLAIN,
    **options: Any,
) -> Score:
    sent = list(traffic.spaced(islice(traffic.random_frames([scheme], length, seed, mode), count), seed=seed))
    blocks = blocks_until(traffic.line_samples(sent, impairments=impairments, seed=seed), sent[-1].end_s + 0.01, 250e3)
    return score_frames([(one.start_s, one.mpdu) for one in sent], decode_frames(blocks, **options))
