"""The last moments of a stream, for looking back at a frame once the decoder has judged it."""

from collections import deque
from dataclasses import replace

from gridsniff.dsp.stream import SampleBlock

_KEPT_S = 2.5  # the decoder's delay, with room
_KEPT_BYTES = 32 << 20


class RecentSamples:
    def __init__(self) -> None:
        self._blocks: deque[SampleBlock] = deque()
        self._bytes = 0

    def add(self, block: SampleBlock) -> None:
        self._blocks.append(block)
        self._bytes += block.samples.nbytes
        while self._bytes > _KEPT_BYTES or block.offset_s - self._blocks[0].offset_s > _KEPT_S + block.duration_s:
            self._bytes -= self._blocks.popleft().samples.nbytes

    def between(self, start_s: float, end_s: float) -> list[SampleBlock]:
        pieces = []
        for block in self._blocks:
            first, last = (max(0, round(edge_s * block.rate_hz) - block.index) for edge_s in (start_s, end_s))
            if len(samples := block.samples[first:last]):
                time_s = block.time_s and block.time_s + first / block.rate_hz
                pieces.append(replace(block, samples=samples, index=block.index + first, time_s=time_s))
        return pieces
