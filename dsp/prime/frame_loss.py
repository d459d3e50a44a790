"""Sends frames over a simulated line to the real PRIME decoder, and counts what arrives."""

from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.prime import traffic
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.line import line_samples
from gridsniff.dsp.prime.phy.layout import Scheme
from gridsniff.dsp.stream import Fields, SampleBlock


@dataclass(frozen=True)
class Score:
    sent: int
    delivered: int
    repeated: int
    wrong_but_ok: int
    bit_errors: list[int]  # in each frame that was found at a sent frame's time, with its length
    frames: list[Fields]  # every frame record, right or wrong

    @property
    def loss(self) -> float:
        return 1 - self.delivered / self.sent


def decode_frames(blocks: Iterable[SampleBlock], **options: Any) -> list[Fields]:
    decoder = PrimeDecoder(**options)
    records = [record for block in blocks for record in decoder.feed(block)] + decoder.flush()
    return [record.fields | {"offset_s": record.offset_s} for record in records if record.kind == "frame"]


def score(sent: Sequence[traffic.Transmission], frames: list[Fields]) -> Score:
    wanted = {one.pdu.hex() for one in sent}
    right = [frame["mpdu"] for frame in frames if frame["mpdu"] in wanted]
    wrong = sum(frame["integrity"] == "ok" and frame["mpdu"] not in wanted for frame in frames)
    starts_s = [one.start_s for one in sent]
    pairs = [
        (sent[bisect(starts_s, frame["offset_s"] + 0.002) - 1].pdu, bytes.fromhex(frame["mpdu"])) for frame in frames
    ]
    bit_errors = [
        (int.from_bytes(ours) ^ int.from_bytes(theirs)).bit_count()
        for ours, theirs in pairs
        if len(ours) == len(theirs)
    ]
    return Score(len(sent), len(set(right)), len(right) - len(set(right)), wrong, bit_errors, frames)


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
