"""Reads `--keys`: a table with the columns meter, kind and key. No message repeats a cell, as any might hold a key."""

import re
from collections.abc import Iterator
from pathlib import Path

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.keys import KINDS, Keyring
from gridsniff.hw.captures.tables import read_tables

_COLUMNS = ("meter", "kind", "key")
_SPREADSHEET_NUMBER = re.compile(r"\d([.,]\d+)?e\+\d+", re.IGNORECASE)


def _row(number: int, meter: str, kind: str, key: str) -> tuple[str, str, bytes]:
    if _SPREADSHEET_NUMBER.fullmatch(meter) or _SPREADSHEET_NUMBER.fullmatch(key):
        raise InputError(f"row {number}: the spreadsheet has rounded a cell to a number; format the columns as text")
    if (kind := kind.casefold()) not in KINDS:
        raise InputError(f"row {number}: kind must be one of {', '.join(KINDS)}")
    digits = re.sub(r"(?i)^'|0x|[\s:-]", "", key)
    sizes = (32,) if kind in ("gmk", "psk") else (32, 64)
    if len(digits) not in sizes or not re.fullmatch(r"[0-9a-fA-F]*", digits):
        raise InputError(
            f"row {number}: the key must be {' or '.join(map(str, sizes))} hex digits, and it has {len(digits)} characters"
        )
    return meter, kind, bytes.fromhex(digits)


def _rows(table: list[list[str]]) -> Iterator[tuple[str, str, bytes]]:
    places: list[int | None] | None = None
    for number, row in enumerate(table, 1):
        names = [" ".join(cell.casefold().split()) for cell in row]
        if {"kind", "key"} <= set(names):
            if twice := next((name for name in _COLUMNS if names.count(name) > 1), None):
                raise InputError(f"row {number}: two columns are called {twice}; rename one")
            places = [names.index(name) if name in names else None for name in _COLUMNS]
            if places[0] is None and sum(map(bool, names)) > 2:
                raise InputError(f"row {number}: no column is called meter; rename the one that names the meters")
        elif places and row and not row[0].startswith("#"):
            meter, kind, key = (row[place] if place is not None and place < len(row) else "" for place in places)
            if kind or key or sum(map(bool, row)) > 1:  # a note below the table has one cell
                yield _row(number, meter, kind, key)


def read_keys(path: Path) -> Keyring:
    try:
        if not (rows := [row for table in read_tables(path) for row in _rows(table)]):
            raise InputError("it holds no keys; it needs the heading meter,kind,key and then a row for each")
    except InputError as fault:
        raise InputError(f"{path}: {fault}") from None
    return Keyring(rows)


def permission_doubt(path: Path) -> str | None:
    if path.is_file() and path.stat().st_mode & 0o044:
        return f"other users can read {path}; run: chmod 600 {path}"
    return None
