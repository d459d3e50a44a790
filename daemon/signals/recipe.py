"""What to generate, and what comes of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.stream import Fields, SampleBlock


@dataclass(frozen=True)
class Recipe:
    impairments: Impairments
    seed: int = 0
    rate_hz: float | None = None
    center_hz: float | None = None
    seconds: float | None = None
    count: int | None = None
    length: int | None = None
    payloads: tuple[bytes, ...] = ()
    text: bool = False  # the payloads are text, not whole PDUs
    input_path: Path | None = None
    for_radio: bool = False  # so it must be complex, about the signal's own centre
    own: Fields = field(default_factory=dict)  # the values of the signal's own flags


@dataclass(frozen=True)
class Generated:
    blocks: Iterator[SampleBlock]
    seconds: float
