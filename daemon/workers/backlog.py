"""The bounded queue between a source and its decoder. What does not fit is dropped, counted, and marked as lost."""

import threading
from collections import deque
from dataclasses import replace

from gridsniff.dsp.stream import SampleBlock

MAX_BYTES = 32 << 20


class Backlog:
    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._max_bytes = max_bytes
        self._blocks: deque[SampleBlock | None] = deque()
        self._changed = threading.Condition()
        self._bytes = self._missing = 0
        self.dropped_samples = 0

    def put(self, block: SampleBlock | None) -> None:
        """None ends the stream."""
        with self._changed:
            if block and self._bytes + block.samples.nbytes > self._max_bytes:
                self._missing += block.lost + len(block.samples)
                self.dropped_samples += len(block.samples)
                return
            if block:
                self._bytes += block.samples.nbytes
                block, self._missing = replace(block, lost=block.lost + self._missing), 0
            self._blocks.append(block)
            self._changed.notify()

    def get(self) -> SampleBlock | None:
        with self._changed:
            self._changed.wait_for(lambda: self._blocks)
            block = self._blocks.popleft()
            self._bytes -= block.samples.nbytes if block else 0
            return block
