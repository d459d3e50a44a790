"""Rows of text from a table as a spreadsheet saves it: CSV with any usual separator and encoding, or .xlsx."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from xml.etree.ElementTree import ParseError

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures import encoding

MAX_BYTES = 256 << 20  # unpacked, for a table that is read whole
_SEPARATORS = ",;\t|"
_LINES_TO_JUDGE = 200


def _separator(lines: list[str]) -> str:
    """The one that cuts most lines into the same number of cells, and then into the most cells."""

    def merit(separator: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=separator) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    return max(_SEPARATORS, key=merit)


def text_rows(lines: Iterable[str], heading: str = "") -> Iterator[list[str]]:
    """Each cell is stripped. An empty row stays, as an empty list, so that rows keep their numbers.

    Where the line that is the `heading` is known, it alone tells the separator.
    """
    lines = (line.replace("\0", "").replace("\x1a", "") for line in lines)
    first = list(islice(lines, _LINES_TO_JUDGE))
    try:
        if first and (stated := re.fullmatch(r'"?sep=(.)"?\s*', first[0], re.IGNORECASE)):
            separator, first[0] = stated[1], "\n"
        else:
            separator = _separator([heading] if heading else first)
        for row in csv.reader(chain(first, lines), delimiter=separator, skipinitialspace=True):
            cells = [cell.strip() for cell in row]
            yield cells if any(cells) else []
    except csv.Error as fault:
        raise InputError(f"it is no table ({fault}); look for a quote that is never closed") from fault


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")


def _sheets(content: bytes) -> list[list[list[str]]]:
    from openpyxl import load_workbook

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_BYTES:
            raise InputError(f"it unpacks to over {MAX_BYTES >> 20} MB; save the sheet with the list as CSV")
        with warnings.catch_warnings(action="ignore"):  # of styles and other things that are not read
            sheets = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            rows = [[list(map(_cell_text, row)) for row in sheet.iter_rows(values_only=True)] for sheet in sheets]
    except InputError:
        raise
    except (zipfile.BadZipFile, ParseError, KeyError, OSError, ValueError, TypeError, EOFError) as fault:
        raise InputError("it is no .xlsx workbook, or a damaged one; save it again as .xlsx or CSV") from fault
    return [[row if any(row) else [] for row in sheet] for sheet in rows]


def read_tables(path: Path) -> list[list[list[str]]]:
    """The rows of each sheet. A text file has one sheet."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"it is over {MAX_BYTES >> 20} MB; save only the rows that are needed")
    if content.startswith(b"PK\x03\x04"):
        return _sheets(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an .xls workbook, or one with a password; save it as .xlsx or CSV")
    text = encoding.decode_text(content)
    if sum(not (char.isprintable() or char.isspace()) for char in text[:4096]) > 0.05 * len(text[:4096]) + 2:
        raise InputError("it is no table; save it as CSV or .xlsx")
    return [list(text_rows(io.StringIO(text, newline=None)))]
