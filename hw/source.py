"""What every driver offers."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, Protocol

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock

# Takes an event's name and its details. May be called from any thread.
Report = Callable[[str, Fields], None]


class DeviceError(InputError):
    """A device is missing, silent or wrong. The message says what to do about it."""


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

    def batches(self) -> Generator[Batch, None, None]: ...

    def stop(self) -> None:
        """Makes `batches` end, once it has yielded all that the device holds; called from another thread."""

    def health(self) -> Fields: ...


class Assembler(Protocol):
    def add(self, batch: Batch) -> list[SampleBlock]:
        """Batches that were dropped on the way show as lost samples."""

    def flush(self) -> list[SampleBlock]: ...

    def health(self) -> Fields: ...
