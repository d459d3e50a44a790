"""Where `decode` and `tune` put their results: the terminal, and each --out."""

import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gridsniff.daemon.records.envelope import to_json
from gridsniff.daemon.records.exports import FORMATS, Export, check_output
from gridsniff.daemon.signals.outputs import Outputs, WriteBulk
from gridsniff.daemon.signals.parts import Signal
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.stream import Fields

OUTPUT_HELP = "Also write here, by extension: .jsonl .csv .pcapng .txt .ts .png .wav. A transport stream also goes to - and udp://HOST:PORT."


class Outlet:
    def __init__(
        self, signal: Signal, outputs: Iterable[str], stack: ExitStack, as_json: bool, more: Iterable[str] = ()
    ) -> None:
        self._product, self._shown, self._as_json = signal.product, {*signal.shown, *more}, as_json
        self._exports: list[Export] = []
        self._bulk: list[WriteBulk] = []
        self._terminal, self._headed = sys.stdout, False
        self.decoded = 0
        for output in outputs:
            self._add(output, signal, stack)

    def _add(self, output: str, signal: Signal, stack: ExitStack) -> None:
        outputs: Outputs = signal.part("outputs", "OUTPUTS", Outputs())
        if write := outputs.open_stream(output, stack):
            self._terminal = sys.stderr if output == "-" else self._terminal
            self._bulk.append(write)
            return
        check_output(path := Path(output), (".jsonl", ".txt", *signal.outputs))
        if path.suffix.lower() in FORMATS:
            self._exports.append(stack.enter_context(Export(path, text_for)))
        else:
            self._bulk.append(outputs.open_file(path, stack))

    def show(self, record: Fields) -> None:
        if self._as_json:
            shown = [to_json(record)]
        elif record["kind"] == "topology":
            shown = list(text_for(record).tree(record))
        else:
            heading = None if self._headed else text_for(record).heading(record["kind"])
            self._headed |= bool(heading)
            shown = [*filter(None, [heading]), text_for(record).line(record)]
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
