"""What every driver offers."""

import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, Protocol

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock

# Takes an event's name and its details. May be called from any thread.
Report = Callable[[str, Fields], None]


class DeviceError(InputError):
    """A device is missing, silent or wrong. The message says what to do about it."""


class LossReporter:
    """Counts a device's overflows, and raises an event for one a minute at most."""

    def __init__(self, report: Report, words: str) -> None:
        self._report, self._words = report, words
        self._overflows = self._lost = 0
        self._quiet_until_s = 0.0

    def note(self, lost: int) -> None:
        self._overflows, self._lost = self._overflows + (lost > 0), self._lost + lost
        if lost and time.monotonic() >= self._quiet_until_s:
            self._quiet_until_s = time.monotonic() + 60
            self._report("overflow", {"error": self._words, "lost": lost})

    def health(self) -> Fields:
        return {"overflows": self._overflows, "lost_samples": self._lost}


class Source(Protocol):
    def blocks(self) -> Generator[SampleBlock, None, None]:
        """Opens the device, and closes it when the generator is closed."""

    def health(self) -> Fields:
        """For `status`; called from another thread."""


@dataclass(frozen=True)
class Batch:
    """What a device gave, before any arithmetic."""

    pieces: list[Any]
    samples: int


class RawSource(Protocol):
    """The half of a source that must keep up with its device. The service runs the other half beside the decoder."""

    def batches(self, gather_s: float) -> Generator[Batch, None, None]:
        """Each holds what came in that time."""

    def stop(self) -> None:
        """Makes `batches` end, once it has yielded all that the device holds; called from another thread."""

    def health(self) -> Fields: ...


class Assembler(Protocol):
    def add(self, batch: Batch) -> list[SampleBlock]:
        """Batches that were dropped on the way show as lost samples."""

    def flush(self) -> list[SampleBlock]: ...

    def health(self) -> Fields: ...
