"""Keeps the samples around frames that failed."""

from collections import deque
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from gridsniff.daemon.state_dir import CappedFolder
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw.captures import sigmf

_KEPT_S = 2.5  # the decoder's delay, with room
_KEPT_BYTES = 32 << 20
_AROUND_S = 0.01
_LONGEST_FRAME_S = 0.15
_BURST, _REFILL_S = 10, 10.0  # spares the SD card on a hopeless line


class Evidence:
    def __init__(self, folder: Path, max_mb: float) -> None:
        self._folder = CappedFolder(folder, max_mb * 1e6)
        self._blocks: deque[SampleBlock] = deque()
        self._bytes = 0
        self._paid_s = -_BURST * _REFILL_S

    def remember(self, block: SampleBlock) -> None:
        self._blocks.append(block)
        self._bytes += block.samples.nbytes
        while self._bytes > _KEPT_BYTES or block.offset_s - self._blocks[0].offset_s > _KEPT_S + block.duration_s:
            self._bytes -= self._blocks.popleft().samples.nbytes

    def _cut(self, start_s: float, end_s: float) -> list[SampleBlock]:
        pieces = []
        for block in self._blocks:
            first, last = (max(0, round(edge_s * block.rate_hz) - block.index) for edge_s in (start_s, end_s))
            if len(samples := block.samples[first:last]):
                time_s = block.time_s and block.time_s + first / block.rate_hz
                pieces.append(replace(block, samples=samples, index=block.index + first, time_s=time_s))
        return pieces

    def consider(self, record: Fields) -> Path | None:
        """Save the samples if this record is of a frame that failed. A frame that a gap cut holds no riddle."""
        reason = "bad_crc" if record.get("integrity") == "bad" else record["kind"] == "failure" and record["reason"]
        offset_s = record["offset_s"]
        if not reason or reason == "cut" or offset_s < self._paid_s + _REFILL_S:
            return None
        length_s = record["phy"]["duration_s"] if "phy" in record else _LONGEST_FRAME_S
        if not (pieces := self._cut(offset_s - _AROUND_S, offset_s + length_s + _AROUND_S)):
            return None
        self._paid_s = max(self._paid_s, offset_s - _BURST * _REFILL_S) + _REFILL_S
        paths = sigmf.pair(self._folder.new_stem(reason))
        try:
            with ExitStack() as stack:
                writer = sigmf.Writer(paths[0], stack, f"{reason} in record {record['id']}")
                for piece in pieces:
                    writer.write(piece)
        finally:
            kept = self._folder.admit(list(paths))
        return paths[0] if kept else None
