"""Writes records to a file in the format that its extension names."""

import csv
import io
import os
import stat
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Self

from gridsniff.daemon.records.envelope import to_json
from gridsniff.daemon.records.files import writing
from gridsniff.daemon.records.text import Packed, Text, TextFor
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable
from gridsniff.dsp.timestamps import unix_time

Write = Callable[[Fields], None]
STANDARD_OUTPUT = Path("-")  # takes pcapng
_MOST_WAITING = 256  # records


def _jsonl(file: IO[bytes], text_for: TextFor, is_empty: bool) -> Write:
    def write(record: Fields) -> None:
        file.write(to_json(record).encode() + b"\n")

    return write


def _txt(file: IO[bytes], text_for: TextFor, is_empty: bool, as_tree: bool = False) -> Write:
    def write(record: Fields) -> None:
        nonlocal is_empty
        text = text_for(record)
        lines = list(text.tree(record)) if as_tree else [text.line(record, None)]
        heading, is_empty = text.heading(record["kind"]) if is_empty else None, False
        file.write("".join(f"{line}\n" for line in (heading, *lines) if line).encode())

    return write


def spreadsheet_cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if value is None or isinstance(value, int | float):
        return value
    text = printable(str(value))
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _put_row(file: IO[bytes], cells: Iterable[object], is_heading: bool = False) -> None:
    row = io.StringIO()
    # Quoted, so that a spreadsheet that splits on semicolons cannot start a cell inside the text.
    csv.writer(row, quoting=csv.QUOTE_MINIMAL if is_heading else csv.QUOTE_NONNUMERIC).writerow(
        map(spreadsheet_cell, cells)
    )
    file.write(row.getvalue().encode())


def _csv(file: IO[bytes], text_for: TextFor, is_empty: bool) -> Write:
    def write(record: Fields) -> None:
        if record["kind"] == "frame":
            _put_row(file, text_for(record).columns(record).values())

    if is_empty:
        _put_row(file, Text().columns({}), True)
    return write


def _tree_csv(file: IO[bytes], text_for: TextFor, is_empty: bool) -> Write:
    """A row for each station."""
    names = ("signal", "subnet", "sna", "address", "role", "parent", "level", "eui48", "serial", "phase_deg", "state")
    columns = (*names, "frames", "snr_db", "level_db", "margin_db")

    def write(record: Fields) -> None:
        for subnet in record["subnets"]:
            for node in subnet["nodes"]:
                _put_row(file, map((record | subnet | node).get, columns))

    _put_row(file, columns, True)
    return write


def _pcapng(file: IO[bytes], text_for: TextFor, is_empty: bool) -> Write:
    from pcapng import FileWriter, blocks

    section = blocks.SectionHeader(options={"shb_userappl": "gridsniff"})
    writer, interfaces = FileWriter(file, section), dict[tuple[int, str], int]()
    packers: dict[Text, Callable[[Fields], Packed | None]] = {}

    def write(record: Fields) -> None:
        text = text_for(record)
        if record["kind"] != "frame" or not (
            packed := (packers.get(text) or packers.setdefault(text, text.packer()))(record)
        ):
            return
        if (link := (packed.link_type, packed.link_name)) not in interfaces:
            interfaces[link], described = len(interfaces), {"if_description": packed.link_name}
            writer.write_block(
                section.new_member(blocks.InterfaceDescription, link_type=packed.link_type, options=described)
            )
        microseconds = max(0, round(1e6 * (unix_time(record.get("time")) or record.get("offset_s") or 0)))
        flat = text.columns(record)
        shown = (
            "node",
            "source",
            "channel",
            "scheme",
            "integrity",
            "snr_db",
            "mer_db",
            "level_db",
            "level_unit",
            "pre_fec_ber",
            "margin_db",
            "version",
        )
        comment = " ".join(f"{name}={flat[name]}" for name in shown if flat[name] is not None)
        comment += ("" if packed.is_as_sent else f" mpdu={record['mpdu']}") + " " + flat["summary"]
        packet = section.new_member(blocks.EnhancedPacket, options={"opt_comment": printable(comment.strip())[:2000]})
        packet.timestamp_high, packet.timestamp_low = divmod(microseconds % (1 << 64), 1 << 32)
        packet.interface_id, packet.packet_data = interfaces[link], packed.data
        packet.packet_len = len(packet.packet_data) + record.get("withheld_bytes", 0)
        writer.write_block(packet)

    return write


FORMATS = {".jsonl": _jsonl, ".txt": _txt, ".csv": _csv, ".pcapng": _pcapng}


TREE_FORMATS: dict[str, "Format"] = {".jsonl": _jsonl, ".txt": partial(_txt, as_tree=True), ".csv": _tree_csv}
Format = Callable[[IO[bytes], TextFor, bool], Write]


def suffix_of(path: Path) -> str:
    return ".pcapng" if path == STANDARD_OUTPUT else path.suffix.lower()


def check_output(path: Path, allowed: tuple[str, ...]) -> None:
    if suffix_of(path) not in allowed:
        raise InputError(f"cannot write {path} here: the extension chooses the format, from {' '.join(allowed)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}; make it first")


class Export:
    """The file is opened with the first record, so a run that fails early leaves an older file as it was."""

    def __init__(self, path: Path, text_for: TextFor, append: bool = False, chosen: Format | None = None) -> None:
        self._text_for, self._format = text_for, chosen or FORMATS[suffix_of(path)]
        self._path, self._mode = path, "ab" if append else "wb"
        self._file: io.FileIO | None = None
        self._write: Write | None = None
        self._waiting: list[Fields] = []
        self._encoded = io.BytesIO()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *rest: object) -> None:
        try:
            if kind is None or self._waiting:
                self.start()
        finally:
            self._close()

    def _close(self) -> None:
        if self._file:
            with writing(self._path):
                self._file.close()
        self._file = self._write = None

    def write(self, record: Fields) -> None:
        self._waiting.append(record)
        if len(self._waiting) >= _MOST_WAITING:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            self.start()

    def start(self) -> os.stat_result:
        """Writes what waits, after the format's heading if the file is new or has been emptied in place."""
        records, self._waiting = self._waiting, []
        with writing(self._path):
            is_piped = self._path == STANDARD_OUTPUT
            self._file = self._file or io.FileIO(
                sys.stdout.fileno() if is_piped else self._path, self._mode, not is_piped
            )
            state = os.fstat(self._file.fileno())
            if self._write is None or (stat.S_ISREG(state.st_mode) and not state.st_size):
                self._write = self._format(self._encoded, self._text_for, not state.st_size)
                if self._mode == "wb" and stat.S_ISREG(state.st_mode) and not state.st_size:
                    self._file.seek(0)
            for record in records:
                self._write(record)
            data = memoryview(self._encoded.getvalue())
            self._encoded.truncate(self._encoded.seek(0))
            while data:
                data = data[self._file.write(data) :]
            return os.fstat(self._file.fileno())

    def sync(self) -> tuple[int, int]:
        """Puts what was written on the disk. Returns the file's inode and length."""
        if stat.S_ISREG((state := self.start()).st_mode) and self._file:
            with writing(self._path):
                os.fdatasync(self._file.fileno())
        return state.st_ino, state.st_size

    def reopen_if_moved(self) -> bool:
        """As after logrotate."""
        with suppress(FileNotFoundError):
            if not self._file or os.path.samestat(self._path.stat(), os.fstat(self._file.fileno())):
                return False
        self._close()
        return True
