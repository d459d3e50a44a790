"""Makes one stream of what a source's capture processes send, one after another."""

import time
from dataclasses import replace

from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw.drivers import make_assembler
from gridsniff.hw.settings import DriverSettings
from gridsniff.hw.source import Batch


class Intake:
    def __init__(self, driver: str, settings: DriverSettings) -> None:
        self._driver, self._settings = driver, settings
        self._assembler = make_assembler(driver, settings)
        self._shift: int | None = 0  # from the capture process's indexes to the stream's
        self._end = 0
        self.block_s = time.monotonic()  # when the last one came

    def start_again(self) -> None:
        """A new capture process counts from zero."""
        self._assembler, self._shift = make_assembler(self._driver, self._settings), None

    def health(self) -> Fields:
        return self._assembler.health() if self._assembler else {}

    def add(self, item: SampleBlock | Batch) -> list[SampleBlock]:
        if isinstance(item, SampleBlock):
            return [self._numbered(item)]
        return [self._numbered(block) for block in self._assembler.add(item)] if self._assembler else []

    def flush(self) -> list[SampleBlock]:
        return [self._numbered(block) for block in self._assembler.flush()] if self._assembler else []

    def _numbered(self, block: SampleBlock) -> SampleBlock:
        if self._shift is None:
            lost = max(1, round((time.monotonic() - self.block_s) * block.rate_hz)) if self._end else 0
            self._shift, block = self._end + lost - block.index, replace(block, lost=lost)
        if self._shift:
            block = replace(block, index=block.index + self._shift)
        self._end, self.block_s = block.index + len(block.samples), time.monotonic()
        return block
