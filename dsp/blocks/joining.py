"""Joins blocks that follow on without a gap, since each block that a decoder is fed has a fixed cost."""

from dataclasses import replace

import numpy as np

from gridsniff.dsp.stream import SampleBlock


def joined(blocks: list[SampleBlock]) -> list[SampleBlock]:
    """The blocks are one stream's. Marks describe a whole block, so a joined one has none."""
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
