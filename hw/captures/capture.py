"""An opened capture, whatever its format: a run of binary samples and what is known of them."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from gridsniff.dsp.stream import Array, Fields, SampleBlock
from gridsniff.hw.captures.datatypes import Datatype

# Takes how much is done, and the whole if that is known.
Progress = Callable[[float, float | None], None]
BLOCK_SAMPLES = 1 << 17


@dataclass(frozen=True)
class Stretch:
    """Samples with no gap between them."""

    start: int = 0  # in the file
    index: int = 0  # in the stream that was recorded
    center_hz: float | None = None
    time_s: float | None = None
    header_bytes: int = 0


@dataclass
class Capture:
    stream: IO[bytes]
    datatype: Datatype
    rate_hz: float = 0.0  # 0 while unknown
    unit: str = "FS"
    size: int | None = None  # in bytes, where the file declares it
    available: int | None = None  # in bytes, where the file system knows it
    stretches: list[Stretch] = field(default_factory=lambda: [Stretch()])
    marks: list[Fields] = field(default_factory=list)
    cut: str | None = None  # how the file ends too early, once it has been read
    not_finite: int = 0
    first_not_finite: int = 0

    @property
    def center_hz(self) -> float:
        return self.stretches[0].center_hz or 0.0

    def indexed_marks(self) -> list[Fields]:
        """Each with the `index` in the stream of the sample that it names in the file."""
        starts, indexed = [stretch.start for stretch in self.stretches], []
        for mark in self.marks:
            stretch = self.stretches[max(0, bisect_right(starts, start := mark["core:sample_start"]) - 1)]
            indexed.append(mark | {"index": stretch.index + start - stretch.start})
        return indexed

    def _finite(self, samples: Array, position: int) -> Array:
        if self.datatype.element[1] == "f" and not (finite := np.isfinite(samples)).all():
            self.first_not_finite = self.first_not_finite if self.not_finite else position + int(finite.argmin())
            self.not_finite += len(samples) - int(np.count_nonzero(finite))
            samples[~finite] = 0
        return samples

    def blocks(self, block_samples: int = BLOCK_SAMPLES, progress: Progress | None = None) -> Iterator[SampleBlock]:
        """Samples that are NaN or infinite are counted, and read as zero."""
        position = index = done = 0
        ends: list[float] = [*(stretch.start for stretch in self.stretches[1:]), float("inf")]
        for stretch, end in zip(self.stretches, ends, strict=True):
            done += len(self.stream.read(stretch.header_bytes))
            lost = max(0, stretch.index - index)
            index = first = index + lost
            while position < end:
                wanted = int(min(block_samples, end - position)) * self.datatype.size
                data = self.stream.read(wanted if self.size is None else min(wanted, self.size - done))
                done += len(data)
                spare = len(data) % self.datatype.size
                samples, clipped = self.datatype.decode(data[: len(data) - spare])
                if len(samples):
                    time_s = None if stretch.time_s is None else stretch.time_s + (index - first) / self.rate_hz
                    samples, center_hz = self._finite(samples, position), stretch.center_hz or 0.0
                    yield SampleBlock(samples, self.rate_hz, center_hz, self.unit, index, time_s, lost, clipped)
                position, index, lost = position + len(samples), index + len(samples), 0
                if progress:
                    progress(done, self.available)
                if len(data) < wanted:
                    if self.size is not None and done < self.size:
                        self.cut = f"it holds {done:,} of the {self.size:,} bytes of samples that it declares"
                    elif spare:
                        self.cut = f"it ends {spare} of {self.datatype.size} bytes into a sample"
                    return
