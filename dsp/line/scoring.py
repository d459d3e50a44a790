"""Compares what a decoder gave with what was sent."""

from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gridsniff.dsp.stream import Decoder, Fields, SampleBlock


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


def frames_of(decoder: Decoder, blocks: Iterable[SampleBlock]) -> list[Fields]:
    records = [record for block in blocks for record in decoder.feed(block)] + decoder.flush()
    return [record.fields | {"offset_s": record.offset_s} for record in records if record.kind == "frame"]


def score_frames(sent: Sequence[tuple[float, bytes]], frames: list[Fields]) -> Score:
    """`sent` has each frame's start and bytes."""
    wanted = {pdu.hex() for _, pdu in sent}
    right = [frame["mpdu"] for frame in frames if frame["mpdu"] in wanted]
    wrong = sum(frame["integrity"] == "ok" and frame["mpdu"] not in wanted for frame in frames)
    starts_s = [start_s for start_s, _ in sent]
    pairs = [
        (sent[bisect(starts_s, frame["offset_s"] + 0.002) - 1][1], bytes.fromhex(frame["mpdu"])) for frame in frames
    ]
    bit_errors = [
        (int.from_bytes(ours) ^ int.from_bytes(theirs)).bit_count()
        for ours, theirs in pairs
        if len(ours) == len(theirs)
    ]
    return Score(len(sent), len(set(right)), len(right) - len(set(right)), wrong, bit_errors, frames)
