"""What to generate, and what comes of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock

Choice = TypeVar("Choice")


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

    def chosen(self, key: str, known: Mapping[str, Choice]) -> list[Choice]:
        """Signals that share a flag may each know only some of its values."""
        if unknown := [name for name in self.own[key] if name not in known]:
            raise InputError(f"this signal has no {unknown[0]}; choose from {', '.join(known)}, or change --signal")
        return [known[name] for name in self.own[key]]


@dataclass(frozen=True)
class Generated:
    blocks: Iterator[SampleBlock]
    seconds: float
