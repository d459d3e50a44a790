"""What every driver offers."""

from collections.abc import Callable, Generator
from typing import Protocol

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
