"""Sends frames over a simulated line to the real PRIME decoder, and counts what arrives."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.line.scoring import Score, frames_of, score_frames
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.phy.params import Scheme
from gridsniff.dsp.sim import prime_traffic as traffic
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.stream import Fields, SampleBlock


def decode_frames(blocks: Iterable[SampleBlock], **options: Any) -> list[Fields]:
    return frames_of(PrimeDecoder(**options), blocks)


def score(sent: Sequence[traffic.Transmission], frames: list[Fields]) -> Score:
    return score_frames([(one.start_s, one.pdu) for one in sent], frames)


def trial_traffic(
    schemes: Sequence[Scheme],
    count: int,
    length: int | None,
    seed: int,
    frame_type: str = "A",
    turn: float | None = 0.0,
) -> list[traffic.Transmission]:
    frames = islice(traffic.random_frames(schemes, length, seed), count)
    return list(traffic.spaced(frames, seed=seed, frame_type=frame_type, turn=turn))


def measure(
    scheme: Scheme,
    impairments: Impairments,
    count: int,
    length: int = 100,
    seed: int = 0,
    frame_type: str = "A",
    turn: float | None = 0.0,
    **options: Any,
) -> Score:
    """`options` go to the decoder, which knows the subnet as it would after one beacon."""
    sent = trial_traffic([scheme], count, length, seed, frame_type, turn)
    blocks = blocks_until(line_samples(sent, impairments=impairments, seed=seed), sent[-1].end_s + 0.01, 250e3)
    return score(sent, decode_frames(blocks, **{"sna": [traffic.TEST_SNA.hex()], **options}))
