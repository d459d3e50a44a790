"""An opened capture, whatever its format: a run of binary samples and what is known of them."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import IO

import numpy as np

from gridsniff.dsp.stream import Array, Fields, SampleBlock
from gridsniff.dsp.units import format_hz
from gridsniff.hw.captures import columns, streams
from gridsniff.hw.captures.datatypes import Datatype

# Takes how much is done, and the whole if that is known.
Progress = Callable[[float, float | None], None]
BLOCK_SAMPLES = 1 << 17


@dataclass(frozen=True)
class Segment:
    """Samples with no gap between them."""

    start: int = 0  # in the file
    index: int = 0  # in the stream that was recorded
    center_hz: float | None = None
    time_s: float | None = None
    header_bytes: int = 0
    rate_hz: float | None = None  # where traces differ in it


@dataclass
class Capture:
    stream: IO[bytes]
    datatype: Datatype
    rate_hz: float = 0.0  # 0 while unknown
    unit: str = "FS"
    size: int | None = None  # in bytes, where the file declares it
    available: int | None = None  # in bytes, where the file system knows it
    segments: list[Segment] = field(default_factory=lambda: [Segment()])
    marks: list[Fields] = field(default_factory=list)
    cut: str | None = None  # how the file ends too early, once it has been read
    not_finite: int = 0
    first_not_finite: int = 0
    over_range: float | None = None  # what an infinite sample stands for, where the file marks clipping so
    column: str | None = None
    other_columns: list[str] = field(default_factory=list)
    origins: dict[str, str] = field(default_factory=dict)  # of the format, column, kind, rate and center
    warnings: list[str] = field(default_factory=list)
    damage: list[str] = field(default_factory=list)  # what an unpacker meets on the way
    following: "Iterable[Capture]" = ()  # an archive's other recordings

    def take_column(
        self, wanted: str | None, names: Mapping[int, str], times: Iterable[int] = (), usual: int | None = None
    ) -> int:
        """Chooses among the file's channels, and notes the choice."""
        signals = [place for place in names if place not in times]
        place = columns.choose(wanted, names, set(times)) if wanted else signals[0] if usual is None else usual
        self.column, self.origins["column"] = columns.label(place, names), "--column" if wanted else "the first signal"
        self.other_columns = [columns.label(other, names) for other in signals if other != place]
        return place

    def take_channel(self, wanted: str | None) -> None:
        """Among interleaved ones."""
        channel = self.take_column(wanted, columns.numbered(self.datatype.channels))
        self.datatype = replace(self.datatype, channel=channel)

    def describe(self, format: str) -> str:
        """What the file was taken for, and on what grounds."""
        others = f"; it also has {', '.join(self.other_columns[:8])}" if self.other_columns else ""
        is_complex, traces = self.datatype.is_complex, len(self.segments)
        parts = {
            "format": format,
            "column": self.column and f"column {self.column}",
            "kind": "complex" if is_complex else "real",
            "rate": format_hz(self.rate_hz, "S/s"),
            "center": is_complex and f"centre {format_hz(self.center_hz)}",
        }
        grounds = {"kind": "its format", **self.origins, "column": self.origins.get("column", "") + others}
        said = [f"{words} ({grounds.get(key, 'stated in it')})" for key, words in parts.items() if words]
        return ", ".join(said + [f"{traces} segments"] * (traces > 1))

    @property
    def center_hz(self) -> float:
        return self.segments[0].center_hz or 0.0

    def indexed_marks(self) -> list[Fields]:
        """Each with the `index` in the stream of the sample that it names in the file."""
        starts, indexed = [segment.start for segment in self.segments], []
        for mark in self.marks:
            segment = self.segments[max(0, bisect_right(starts, start := mark["core:sample_start"]) - 1)]
            indexed.append(mark | {"index": segment.index + start - segment.start})
        return indexed

    def _decode(self, data: bytes, position: int) -> tuple[Array, int]:
        samples, clipped = self.datatype.decode(data)
        if self.datatype.element[1] != "f" or np.isfinite(samples).all():
            return samples, clipped
        if self.over_range is not None:
            clipped, values = int(np.isinf(samples).sum()), samples.view(np.float32)
            values[np.isinf(values)] = np.copysign(self.over_range, values[np.isinf(values)])
        if not (finite := np.isfinite(samples)).all():
            self.first_not_finite = self.first_not_finite if self.not_finite else position + int(finite.argmin())
            self.not_finite += len(samples) - int(np.count_nonzero(finite))
            samples[~finite] = 0
        return samples, clipped

    def blocks(self, block_samples: int = BLOCK_SAMPLES, progress: Progress | None = None) -> Iterator[SampleBlock]:
        """Samples that are NaN or infinite are counted, and read as zero."""
        end_s = 0.0
        for capture in chain([self], self.following):
            shift = int(end_s * capture.rate_hz) + 2 if end_s else 0
            for number, block in enumerate(capture._own_blocks(block_samples, progress)):
                block = replace(block, index=block.index + shift, lost=block.lost if number else 1) if shift else block
                end_s = block.offset_s + block.duration_s
                yield block
            self.cut = self.cut or capture.cut
            self.not_finite += capture.not_finite * (capture is not self)
        self.cut = next(iter(self.damage), self.cut)

    def _own_blocks(self, block_samples: int, progress: Progress | None) -> Iterator[SampleBlock]:
        position = index = done = 0
        ends: list[float] = [*(segment.start for segment in self.segments[1:]), float("inf")]
        for segment, end in zip(self.segments, ends, strict=True):
            done += streams.skip(self.stream, segment.header_bytes)
            rate_hz, lost = segment.rate_hz or self.rate_hz, max(0, segment.index - index)
            index = first = index + lost
            while position < end:
                wanted = (
                    int(min(block_samples // self.datatype.channels + 1, block_samples, end - position))
                    * self.datatype.size
                )
                data = self.stream.read(wanted if self.size is None else max(0, min(wanted, self.size - done)))
                done += len(data)
                spare = len(data) % self.datatype.size
                samples, clipped = self._decode(data[: len(data) - spare], position)
                if len(samples):
                    time_s = None if segment.time_s is None else segment.time_s + (index - first) / rate_hz
                    yield SampleBlock(
                        samples, rate_hz, segment.center_hz or 0.0, self.unit, index, time_s, lost, clipped
                    )
                position, index, lost = position + len(samples), index + len(samples), 0
                if progress:
                    progress(done, self.available)
                if len(data) < wanted:
                    if self.size is not None and done < self.size:
                        self.cut = cut_words(done, self.size)
                    elif spare:
                        self.cut = self.cut or f"it ends {spare} of {self.datatype.size} bytes into a sample"
                    return


def cut_words(held: int, declared: int) -> str:
    return f"it holds {held:,} of the {declared:,} bytes of samples that it declares"
