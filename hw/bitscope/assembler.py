"""Makes one stream of blocks from whatever the relay brings: windows to stitch, or pieces of a continuous trace."""

import time
from collections.abc import Callable
from dataclasses import replace

from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw.bitscope.scope import StreamPiece, Window
from gridsniff.hw.bitscope.stitcher import Stitcher, to_volts
from gridsniff.hw.settings import BitScopeSettings
from gridsniff.hw.source import Batch

_OFFSET_MEMORY_S = 3.0


class Assembler:
    def __init__(
        self, settings: BitScopeSettings, unix_less_host_s: Callable[[], float] = lambda: time.time() - time.monotonic()
    ) -> None:
        self._rate_hz, self._unix_less_host_s = settings.rate, unix_less_host_s
        self.stitcher = Stitcher(settings.rate)
        self._stream: int | None = None  # the continuous trace that is being followed
        self._shift: int | None = 0  # from its indexes, or the stitcher's, to the whole stream's
        self._end, self._end_s = 0, 0.0
        self._offset_v, self._averaged = 0.0, 0

    def health(self) -> Fields:
        return {"seams": dict(self.stitcher.seams)}

    def add(self, batch: Batch) -> list[SampleBlock]:
        return [block for piece in batch.pieces for block in self._add(piece)]

    def flush(self) -> list[SampleBlock]:
        return self._numbered(self.stitcher.flush())

    def _add(self, piece: Window | StreamPiece) -> list[SampleBlock]:
        blocks, stream = [], piece.stream if isinstance(piece, StreamPiece) else None
        if stream != self._stream:
            blocks = self.flush()
            self.stitcher.start_again()
            self._stream, self._shift, self._averaged = stream, None, 0
        if isinstance(piece, StreamPiece):
            return blocks + self._numbered([self._streamed(piece)])
        return blocks + self._numbered(self.stitcher.add(piece)) + (self.flush() if piece.alone else [])

    def _streamed(self, piece: StreamPiece) -> SampleBlock:
        count = len(piece.samples.codes)
        self._averaged = min(self._averaged, round(_OFFSET_MEMORY_S * self._rate_hz)) + count
        volts, self._offset_v = to_volts(piece.samples, self._offset_v, count / self._averaged)
        return SampleBlock(volts, self._rate_hz, 0.0, "V", piece.place, piece.start_s, clipped=piece.samples.clipped)

    def _numbered(self, blocks: list[SampleBlock]) -> list[SampleBlock]:
        numbered = []
        for block in blocks:
            start_s = block.time_s or 0.0
            if self._shift is None:  # only the host's clock joins one mode's samples to the next's
                lost = max(1, round((start_s - self._end_s) * self._rate_hz)) if self._end else 0
                self._shift = self._end + lost - block.index
            index = block.index + self._shift
            time_s = start_s + self._unix_less_host_s()
            numbered.append(replace(block, index=index, lost=index - self._end, time_s=time_s))
            self._end, self._end_s = index + len(block.samples), start_s + block.duration_s
        return numbered
