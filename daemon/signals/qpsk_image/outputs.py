"""Images go to PNG files."""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

from gridsniff.daemon.config.extras import require_extra
from gridsniff.daemon.records.files import CappedFolder
from gridsniff.daemon.signals.outputs import Outputs, Products, WriteBulk
from gridsniff.daemon.signals.qpsk_image.options import Options
from gridsniff.daemon.signals.qpsk_image.pictures import write_png
from gridsniff.dsp.stream import Fields


class _SavedImages(Products):
    def __init__(self, folder: Path, max_mb: float) -> None:
        if max_mb:
            require_extra("PIL", "images")
        self._images = CappedFolder(folder, max_mb * 1e6) if max_mb else None

    def take(self, record: Fields, data: Any) -> None:
        record["file"] = None
        if self._images:
            path = self._images.new_stem("whole" if record["complete"] else "incomplete").with_suffix(".png")
            write_png(path, record, data)
            record["file"] = str(path) if self._images.admit([path]) else None


class ImageOutputs(Outputs):
    def open_file(self, path: Path, stack: ExitStack) -> WriteBulk:
        require_extra("PIL", "images")
        paths = (path.with_stem(f"{path.stem}-{number}") if number > 1 else path for number in count(1))
        return lambda record, data: write_png(next(paths), record, data)

    def products(self, options: Options, folder: Path, publish: Callable[[bytes], None]) -> Products:
        return _SavedImages(folder / "images", options.images_mb)


OUTPUTS = ImageOutputs()
