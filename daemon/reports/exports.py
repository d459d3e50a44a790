"""Writes records to a file in the format that its extension names."""

import csv
import io
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Self

from gridsniff.daemon.records import to_json
from gridsniff.daemon.reports import frames, lines
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable
from gridsniff.dsp.timestamps import unix_time

Write = Callable[[Fields, Any], None]
LINKTYPE_USER0 = 147  # PRIME has no link type of its own


def _jsonl(file: IO[bytes]) -> Write:
    def write(record: Fields, data: Any) -> None:
        file.write(to_json(record).encode() + b"\n")

    return write


def _txt(file: IO[bytes]) -> Write:
    def write(record: Fields, data: Any) -> None:
        heading = None if file.tell() else lines.heading(record["kind"], record["signal"])
        file.write("".join(f"{line}\n" for line in (heading, lines.line(record, None)) if line).encode())

    return write


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if value is None or isinstance(value, int | float):
        return value
    text = printable(str(value))
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _csv(file: IO[bytes]) -> Write:
    def put(cells: Any) -> None:
        row = io.StringIO()
        # Quoted, so that a spreadsheet that splits on semicolons cannot start a cell inside the text.
        csv.writer(row, quoting=csv.QUOTE_NONNUMERIC if file.tell() else csv.QUOTE_MINIMAL).writerow(cells)
        file.write(row.getvalue().encode())

    def write(record: Fields, data: Any) -> None:
        if record["kind"] == "frame":
            put([_cell(value) for value in frames.columns(record).values()])

    if not file.tell():
        put(list(frames.columns({})))
    return write


def _pcapng(file: IO[bytes]) -> Write:
    from pcapng import FileWriter, blocks

    section = blocks.SectionHeader(options={"shb_userappl": "gridsniff"})
    section.new_member(blocks.InterfaceDescription, link_type=LINKTYPE_USER0, options={"if_description": "PRIME MAC"})
    writer = FileWriter(file, section)

    def write(record: Fields, data: Any) -> None:
        if record["kind"] != "frame" or "mpdu" not in record:
            return
        microseconds = max(0, round(1e6 * (unix_time(record.get("time")) or record.get("offset_s") or 0)))
        flat = frames.columns(record)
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
        packet.packet_data = bytes.fromhex(record["mpdu"])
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

    def __init__(self, path: Path, append: bool = False) -> None:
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
            self._write = FORMATS[self._path.suffix.lower()](self._file)
        return self._write

    def write(self, record: Fields, data: Any = None) -> None:
        self._opened()(record, data)

    def flush(self) -> None:
        if self._file:
            self._file.flush()
