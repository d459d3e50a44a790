"""Logs with no waveform: JSON lines or CSV as `decode` and `watch` write them, or a PDU in hex on each line."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import IO

from gridsniff.dsp.stream import Fields
from gridsniff.hw.captures.tables import text_rows

MAX_LINE = 1 << 20
MAX_PDU_BYTES = 9072  # PRIME's type B
CSV_HEADING = re.compile(r"^(?!\s*[{#]).*\bmpdu\b", re.IGNORECASE | re.MULTILINE)
_OTHER_KINDS = ("metrics", "event", "topology", "status")
_PHY_COLUMNS = ("frame_type", "channel", "scheme", "symbols")
_QUALITY_COLUMNS = ("snr_db", "mer_db", "level_db", "level_unit", "pre_fec_ber", "margin_db")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?(e[-+]?\d+)?", re.IGNORECASE)
_TITLE_LINES = 10

# A PDU, or None for a record that is no frame; and whatever else its line says.
Entry = tuple[bytes | None, Fields]


def _pdu(digits: str) -> bytes:
    if not 0 < len(pdu := bytes.fromhex(digits)) <= MAX_PDU_BYTES:
        raise ValueError
    return pdu


def _entry(line: str) -> Entry:
    record = json.loads(line) if line.startswith("{") else {"mpdu": re.sub(r"0[xX]|[\s:,\"-]", "", line)}
    if "mpdu" not in record and record.get("kind") in _OTHER_KINDS:
        return None, record
    return _pdu(record["mpdu"] if "mpdu" in record else record["hex"]), record


def _figure(cell: str) -> float | str | None:
    if not _NUMBER.fullmatch(cell):
        return cell or None
    return int(cell) if cell.lstrip("+-").isdigit() else float(cell.replace(",", "."))


def from_columns(cells: dict[str, str]) -> Fields:
    """The flat columns of an export, put back in a record's sections."""
    record: Fields = {name: cells[name] for name in ("id", "node", "source", "time") if cells.get(name)}
    return record | {
        "offset_s": _figure(cells.get("offset_s", "")),
        "phy": {name: _figure(cells[name]) for name in _PHY_COLUMNS if name in cells},
        "quality": {name: _figure(cells[name]) for name in _QUALITY_COLUMNS if name in cells},
    }


class FrameLog:
    def __init__(self, text: IO[str]) -> None:
        self._text = text
        self.unreadable = self.first_unreadable = 0
        self.line_number = 0
        self.is_cut = False  # its last line has no end, and cannot be read

    def skip(self) -> None:
        """Counts the present line as one that cannot be read."""
        self.first_unreadable = self.first_unreadable or self.line_number
        self.unreadable += 1

    def _lines(self, lines: Iterable[str]) -> Iterator[Entry]:
        for self.line_number, raw in enumerate(lines, start=1):
            line = raw.strip().strip("\x1a")
            if self.line_number == 1 and line == "{":  # one record, spread over the file
                line += self._text.read(MAX_LINE)
            try:
                if line and not line.startswith("#"):
                    yield _entry(line)
            except (ValueError, KeyError, TypeError, RecursionError):
                self.is_cut = not raw.endswith("\n") and len(raw) < MAX_LINE
                self.skip()

    def _rows(self, lines: Iterable[str], heading_line: str) -> Iterator[Entry]:
        heading: list[str] = []
        for self.line_number, row in enumerate(text_rows(lines, heading_line), start=1):
            if "mpdu" in (names := [cell.lower() for cell in row]):
                heading = names
            elif row and heading:
                cells = dict(zip(heading, (cell.removeprefix("'") for cell in row), strict=False))
                try:
                    self.is_cut = False
                    yield _pdu(cells["mpdu"]), from_columns(cells)
                except (ValueError, KeyError):
                    self.is_cut = len(row) < len(heading)
                    self.skip()

    def __iter__(self) -> Iterator[Entry]:
        """Lines that cannot be read are counted."""
        lines = iter(lambda: self._text.readline(MAX_LINE), "")
        first = list(islice(lines, 1))
        # A pipe must not wait for lines that are yet to come, so only what may be a title is looked past.
        while (
            first
            and len(first) < _TITLE_LINES
            and not re.match(r"\s*(\{|(0x)?[0-9a-f]{2}\W?(0x)?[0-9a-f]{2})", first[-1], re.I)
        ):
            if CSV_HEADING.search(first[-1]):
                return self._rows(chain(first, lines), first[-1])
            if not (line := next(lines, "")):
                break
            first.append(line)
        return self._lines(chain(first, lines))
