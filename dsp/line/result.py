"""What a power-line receiver makes of each preamble."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Generic, TypeVar

from gridsniff.dsp.stream import Fields

Header = TypeVar("Header")
Frame = TypeVar("Frame")


class Failure(StrEnum):
    """The values are the reasons that the metrics count."""

    HEADER_CRC = "header_crc"
    BAD_LENGTH = "bad_length"
    UNKNOWN_SCHEME = "unknown_scheme"
    TYPE_BC = "type_bc"  # the type A header that leads a type B frame, with no such frame after it
    OTHER_SWEEP = "other_sweep"
    CUT = "cut"  # the samples ended first
    NO_PAYLOAD = "no_payload"  # a header, and then silence
    SEVERAL_CHANNELS = "several_channels"
    BURST = "burst"  # the power rose, and no preamble explains it


@dataclass(slots=True)
class RxResult(Generic[Header, Frame]):
    position: float  # in baseband samples from the segment's start
    length: int
    outcome: Frame | Failure
    header: Header | None = None  # a frame has one, and so has a failure that came after it
    score: float = 0.0  # the preamble's, from 0 to 1
    stages: Fields | None = None  # for a tap
    frame_type: str | None = None
