"""Where `decode` and `tune` put their results: the terminal, and each --out."""

import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from gridsniff.daemon.extras import require_extra
from gridsniff.daemon.records import to_json
from gridsniff.daemon.reports import lines
from gridsniff.daemon.reports.exports import FORMATS, Export, check_output
from gridsniff.daemon.reports.media import MediaExport
from gridsniff.daemon.reports.udp import UdpSender
from gridsniff.daemon.signals import Signal
from gridsniff.dsp.stream import Fields

OUTPUT_HELP = (
    "Also write here, by extension: .jsonl .csv .pcapng .txt .ts .png .wav. One-seg also takes - and udp://HOST:PORT."
)


class Outlet:
    def __init__(
        self, signal: Signal, outputs: Iterable[str], stack: ExitStack, as_json: bool, more: Iterable[str] = ()
    ) -> None:
        self._product, self._shown, self._as_json = signal.product, {*signal.shown, *more}, as_json
        self._exports: list[Export] = []
        self._bulk: list[Callable[[Fields, Any], object]] = []
        self._terminal, self._headed = sys.stdout, False
        self.decoded = 0
        for output in outputs:
            self._add(output, signal, stack)

    def _add(self, output: str, signal: Signal, stack: ExitStack) -> None:
        if ".ts" in signal.outputs and output == "-":
            self._terminal = sys.stderr
            self._bulk.append(lambda record, data: sys.stdout.buffer.write(data))
        elif ".ts" in signal.outputs and output.startswith("udp:"):
            sender = stack.enter_context(closing(UdpSender(output)))
            self._bulk.append(lambda record, data: sender.send(data, record["offset_s"]))
        else:
            check_output(path := Path(output), (".jsonl", ".txt", *signal.outputs))
            if path.suffix.lower() == ".png":
                require_extra("PIL", "images")
            if path.suffix.lower() in FORMATS:
                self._exports.append(stack.enter_context(Export(path)))
            else:
                self._bulk.append(MediaExport(path, stack).write)

    def show(self, record: Fields) -> None:
        if self._as_json:
            shown = [to_json(record)]
        elif record["kind"] == "topology":
            shown = list(lines.tree(record))
        else:
            heading = None if self._headed else lines.heading(record["kind"], record["signal"])
            self._headed |= bool(heading)
            shown = [*filter(None, [heading]), lines.line(record)]
        print(*shown, sep="\n", file=self._terminal)

    def take(self, record: Fields, data: Any, quietly: bool = False) -> None:
        self.decoded += record["kind"] == self._product
        for write in self._bulk if data is not None else ():
            write(record, data)
        if record["kind"] in self._shown:
            for export in self._exports:
                export.write(record)
            if not quietly:
                self.show(record)

    def flush(self) -> None:
        sys.stdout.flush()
