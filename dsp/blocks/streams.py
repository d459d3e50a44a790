"""Making and joining runs of blocks."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gridsniff.dsp.stream import Array, SampleBlock


def as_samples(values: Array) -> Array:
    """As kernels take them: another kind of array would compile them again."""
    samples = np.ascontiguousarray(values, np.complex64 if values.dtype.kind == "c" else np.float32)
    return samples if samples.flags.writeable else samples.copy()


def blocks_until(
    samples: Iterable[Array], end_s: float, rate_hz: float, center_hz: float = 0.0
) -> Iterator[SampleBlock]:
    index, total = 0, round(end_s * rate_hz)
    for chunk in samples:
        yield SampleBlock(chunk[: total - index], rate_hz, center_hz, index=index)
        if (index := index + len(chunk)) >= total:
            return


def joined(blocks: list[SampleBlock]) -> list[SampleBlock]:
    """Joins one stream's blocks up to each gap, as each feeding has a fixed cost. A joined block has no marks."""
    runs: list[list[SampleBlock]] = []
    for block in blocks:
        if block.lost or not runs:
            runs.append([])
        runs[-1].append(block)
    return [
        replace(
            run[0],
            samples=np.concatenate([block.samples for block in run]),
            clipped=sum(block.clipped for block in run),
            marks=(),
        )
        if len(run) > 1
        else run[0]
        for run in runs
    ]
