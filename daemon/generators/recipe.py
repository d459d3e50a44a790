"""What to generate, and what comes of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.stream import SampleBlock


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
    schemes: tuple[str, ...] = ()
    channel: int = 1
    meters: int | None = None
    levels: int = 2
    conventions: dict[str, str] = field(default_factory=dict)
    truth: Path | None = None
    input_path: Path | None = None
    mode: int = 3
    guard: str = "1/16"
    modulation: str = "qpsk"
    code_rate: str = "2/3"
    interleave: int | None = None
    alarm: bool = False
    samples_per_symbol: int = 8
    carrier: float | None = None
    index: float = 0.2


@dataclass(frozen=True)
class Generated:
    blocks: Iterator[SampleBlock]
    seconds: float
