"""Where `decode` and `tune` put their results: the terminal, and each --out."""

import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from gridsniff.daemon.records.envelope import to_json
from gridsniff.daemon.records.exports import FORMATS, TREE_FORMATS, Export, check_output, suffix_of
from gridsniff.daemon.records.files import writing
from gridsniff.daemon.signals.outputs import Outputs, WriteBulk
from gridsniff.daemon.signals.parts import Signal
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields

OUTPUT_HELP = (
    "Also write here, by extension: .jsonl .csv .pcapng .txt .ts .png .wav. "
    "- pipes pcapng or a transport stream, which also goes to udp://HOST:PORT."
)


class Outlet:
    def __init__(
        self,
        signal: Signal,
        outputs: Iterable[str],
        stack: ExitStack,
        as_json: bool,
        more: Iterable[str] = (),
        tree: bool = False,
    ) -> None:
        """With `tree`, the tree takes the place of the frames, in the terminal and in each file."""
        self._product, self._shown, self._as_json = signal.product, {*(() if tree else signal.shown), *more}, as_json
        self._exports: list[Export] = []
        self._bulk: list[tuple[str, WriteBulk]] = []
        self._terminal, self._headed, self._tree = sys.stdout, False, tree
        self.decoded = 0
        for output in outputs:
            self._add(output, signal, stack)
            self._terminal = sys.stderr if output == "-" else self._terminal

    def _add(self, output: str, signal: Signal, stack: ExitStack) -> None:
        outputs: Outputs = signal.part("outputs", "OUTPUTS", Outputs())
        if not signal.is_on_a_line:  # such a file is finished as it is closed
            stack.enter_context(writing(output))
        if write := outputs.open_stream(output, stack):
            self._bulk.append((output, write))
            return
        check_output(path := Path(output), (".jsonl", ".txt", *((".csv",) if self._tree else signal.outputs)))
        if output == "-" and sys.stdout.isatty():
            raise InputError("--out - writes pcapng, which is not for a terminal; pipe it, as into wireshark -k -i -")
        if (suffix := suffix_of(path)) in FORMATS:
            chosen = TREE_FORMATS[suffix] if self._tree else None
            self._exports.append(stack.enter_context(Export(path, text_for, chosen=chosen)))
        else:
            self._bulk.append((output, outputs.open_file(path, stack)))

    def start(self) -> None:
        """For a live source: a reader gets each file's heading before the first frame."""
        for export in self._exports:
            export.start()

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

    def show_tree(self, topology: Fields) -> None:
        for export in self._exports:
            export.write(topology)
        self.show(topology)

    def take(self, record: Fields, data: Any) -> None:
        self.decoded += record["kind"] == self._product
        for output, write in self._bulk if data is not None else ():
            with writing(output):
                write(record, data)
        if record["kind"] in self._shown:
            for export in () if self._tree else self._exports:
                export.write(record)
            self.show(record)

    def flush(self) -> None:
        for export in self._exports:
            export.flush()
        sys.stdout.flush()
