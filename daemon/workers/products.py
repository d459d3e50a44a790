"""What the service does with bulk content: images go to disk, and a transport stream to UDP or the broker."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from gridsniff.daemon.extras import require_extra
from gridsniff.daemon.reports.media import write_png
from gridsniff.daemon.reports.udp import UdpSender
from gridsniff.daemon.signals import IsdbtOptions, QpskImageOptions, SignalOptions
from gridsniff.daemon.state_dir import CappedFolder
from gridsniff.dsp.stream import Fields


class Products:
    def __init__(self, options: SignalOptions, folder: Path, publish: Callable[[bytes], None]) -> None:
        self._options, self._publish = options, publish
        self._images: CappedFolder | None = None
        self._udp: UdpSender | None = None
        self._batch: list[bytes] = []
        if isinstance(options, QpskImageOptions) and options.images_mb:
            require_extra("PIL", "images")
            self._images = CappedFolder(folder / "images", options.images_mb * 1e6)

    def take(self, record: Fields, data: Any) -> None:
        """An image's record gains the name of its file."""
        if record["kind"] == "image":
            record["file"] = None
            if self._images:
                path = self._images.new_stem("whole" if record["complete"] else "incomplete").with_suffix(".png")
                write_png(path, record, data)
                record["file"] = str(path) if self._images.admit([path]) else None
        elif isinstance(self._options, IsdbtOptions):
            if self._options.publish_stream:
                self._batch.append(data)
            if self._options.udp:
                self._udp = self._udp or UdpSender(self._options.udp)
                self._udp.send(data)

    def flush(self) -> None:
        if self._batch:
            self._publish(b"".join(self._batch))
            self._batch.clear()
