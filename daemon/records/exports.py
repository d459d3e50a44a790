"""Writes records to a file in the format that its extension names."""

import csv
import io
import os
import stat
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, Self

from gridsniff.daemon.records.envelope import to_json
from gridsniff.daemon.records.text import Text, TextFor
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable
from gridsniff.dsp.timestamps import unix_time

Write = Callable[[Fields], None]


def _jsonl(file: IO[bytes], text_for: TextFor) -> Write:
    def write(record: Fields) -> None:
        file.write(to_json(record).encode() + b"\n")

    return write


def _txt(file: IO[bytes], text_for: TextFor) -> Write:
    def write(record: Fields) -> None:
        heading = None if file.tell() else text_for(record).heading(record["kind"])
        file.write("".join(f"{line}\n" for line in (heading, text_for(record).line(record, None)) if line).encode())

    return write


def spreadsheet_cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if value is None or isinstance(value, int | float):
        return value
    text = printable(str(value))
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _csv(file: IO[bytes], text_for: TextFor) -> Write:
    def put(cells: Any) -> None:
        row = io.StringIO()
        # Quoted, so that a spreadsheet that splits on semicolons cannot start a cell inside the text.
        csv.writer(row, quoting=csv.QUOTE_NONNUMERIC if file.tell() else csv.QUOTE_MINIMAL).writerow(cells)
        file.write(row.getvalue().encode())

    def write(record: Fields) -> None:
        if record["kind"] == "frame":
            put([spreadsheet_cell(value) for value in text_for(record).columns(record).values()])

    if not file.tell():
        put(list(Text().columns({})))
    return write


def _pcapng(file: IO[bytes], text_for: TextFor) -> Write:
    from pcapng import FileWriter, blocks

    section = blocks.SectionHeader(options={"shb_userappl": "gridsniff"})
    writer, interfaces = FileWriter(file, section), dict[Text, int]()

    def write(record: Fields) -> None:
        text = text_for(record)
        if record["kind"] != "frame" or (content := text.packet(record)) is None:
            return
        if text not in interfaces:
            interfaces[text], described = len(interfaces), {"if_description": text.link_name}
            writer.write_block(
                section.new_member(blocks.InterfaceDescription, link_type=text.link_type, options=described)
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
        )
        comment = " ".join(f"{name}={flat[name]}" for name in shown if flat[name] is not None) + " " + flat["summary"]
        packet = section.new_member(blocks.EnhancedPacket, options={"opt_comment": printable(comment.strip())[:2000]})
        packet.timestamp_high, packet.timestamp_low = divmod(microseconds % (1 << 64), 1 << 32)
        packet.interface_id, packet.packet_data = interfaces[text], content
        packet.packet_len = len(packet.packet_data) + record.get("withheld_bytes", 0)
        writer.write_block(packet)

    return write


FORMATS = {".jsonl": _jsonl, ".txt": _txt, ".csv": _csv, ".pcapng": _pcapng}


def check_output(path: Path, allowed: tuple[str, ...]) -> None:
    if path.suffix.lower() not in allowed:
        raise InputError(f"cannot write {path} here: the extension chooses the format, from {' '.join(allowed)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}; make it first")


class Export:
    """The file is opened with the first record, so a run that fails early leaves an older file as it was."""

    def __init__(self, path: Path, text_for: TextFor, append: bool = False) -> None:
        self._text_for = text_for
        self._path, self._mode = path, "ab" if append else "wb"
        self._stack = ExitStack()
        self._file: IO[bytes] | None = None
        self._write: Write | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *rest: object) -> None:
        with self._stack:
            if kind is None:
                self._opened()

    def _opened(self) -> Write:
        if self._write is None:
            self._file = self._stack.enter_context(self._path.open(self._mode))
            self._write = FORMATS[self._path.suffix.lower()](self._file, self._text_for)
        return self._write

    def write(self, record: Fields) -> None:
        self._opened()(record)

    def sync(self) -> tuple[int, int]:
        """Puts what was written on the disk. Returns the file's inode and length."""
        self._opened()
        assert self._file
        self._file.flush()
        state = os.fstat(self._file.fileno())
        if stat.S_ISREG(state.st_mode):
            os.fdatasync(self._file.fileno())
        return state.st_ino, state.st_size

    def reopen_if_moved(self) -> bool:
        """As after logrotate."""
        with suppress(FileNotFoundError):
            if not self._file or os.path.samestat(self._path.stat(), os.fstat(self._file.fileno())):
                return False
        self._stack.close()
        self._file = self._write = None
        return True
