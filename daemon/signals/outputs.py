"""Where a signal's bulk content goes: what a record's JSON does not carry."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gridsniff.dsp.stream import Fields

WriteBulk = Callable[[Fields, Any], object]


class Products:
    """In the service. This one lets the content go."""

    def take(self, record: Fields, data: Any) -> None:
        """It may add fields to the record."""

    def flush(self) -> None:
        """Called twice a second."""


class Outputs:
    def open_stream(self, output: str, stack: ExitStack) -> WriteBulk | None:
        """For an `--out` that is no file, if this one is such."""
        return None

    def open_file(self, path: Path, stack: ExitStack) -> WriteBulk:
        """For the signal's own extensions. Nothing is written until content comes."""
        raise NotImplementedError

    def products(self, options: Any, folder: Path, publish: Callable[[bytes], None]) -> Products:
        return Products()
