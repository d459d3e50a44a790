"""The transport stream goes to a file, standard output, UDP or the broker."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, Any

from gridsniff.daemon.signals.isdbt.options import Options
from gridsniff.daemon.signals.isdbt.udp import UdpSender
from gridsniff.daemon.signals.outputs import Outputs, Products, WriteBulk
from gridsniff.dsp.stream import Fields


class _Forwarded(Products):
    def __init__(self, options: Options, publish: Callable[[bytes], None]) -> None:
        self._options, self._publish = options, publish
        self._udp: UdpSender | None = None
        self._batch: list[bytes] = []

    def take(self, record: Fields, data: Any) -> None:
        if self._options.publish_stream:
            self._batch.append(data)
        if self._options.udp:
            self._udp = self._udp or UdpSender(self._options.udp)
            self._udp.send(data)

    def flush(self) -> None:
        if self._batch:
            self._publish(b"".join(self._batch))
            self._batch.clear()


class StreamOutputs(Outputs):
    def open_stream(self, output: str, stack: ExitStack) -> WriteBulk | None:
        if output == "-":
            return lambda record, data: sys.stdout.buffer.write(data)
        if output.startswith("udp:"):
            sender = stack.enter_context(closing(UdpSender(output)))
            return lambda record, data: sender.send(data, record["offset_s"])
        return None

    def open_file(self, path: Path, stack: ExitStack) -> WriteBulk:
        file: IO[bytes] | None = None

        def write(record: Fields, data: Any) -> None:
            nonlocal file
            file = file or stack.enter_context(path.open("wb"))
            file.write(data)
            file.flush()

        return write

    def products(self, options: Options, folder: Path, publish: Callable[[bytes], None]) -> Products:
        return _Forwarded(options, publish)


OUTPUTS = StreamOutputs()
