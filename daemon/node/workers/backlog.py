"""The bounded queue between a source and its decoder. What does not fit is dropped, counted, and marked as lost."""

import threading
from collections import deque
from dataclasses import replace

from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.source import Batch

MAX_BYTES = 32 << 20


def _sizes(item: SampleBlock | Batch) -> tuple[int, int]:
    """Its samples and its bytes."""
    return (item.samples, item.samples) if isinstance(item, Batch) else (len(item.samples), item.samples.nbytes)


class Backlog:
    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._max_bytes = max_bytes
        self._blocks: deque[SampleBlock | Batch | None] = deque()
        self._changed = threading.Condition()
        self._bytes = self._missing = 0
        self.dropped_samples = 0

    @property
    def fill(self) -> float:
        return self._bytes / self._max_bytes

    def put(self, item: SampleBlock | Batch | None) -> None:
        """None ends the stream."""
        samples, size = _sizes(item) if item else (0, 0)
        with self._changed:
            if self._bytes + size > self._max_bytes:
                self._missing += samples + (item.lost if isinstance(item, SampleBlock) else 0)
                self.dropped_samples += samples
                return
            if isinstance(item, SampleBlock):
                item, self._missing = replace(item, lost=item.lost + self._missing), 0
            self._bytes += size
            self._blocks.append(item)
            self._changed.notify()

    def get(self) -> SampleBlock | Batch | None:
        with self._changed:
            self._changed.wait_for(lambda: self._blocks)
            item = self._blocks.popleft()
            self._bytes -= _sizes(item)[1] if item else 0
            return item
