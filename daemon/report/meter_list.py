"""The head-end's list of meters, as a spreadsheet saves it. Its serial and MAC columns are found by their content."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

from gridsniff.daemon.diagnosis.listing import Listed, MeterIndex, serial_key
from gridsniff.daemon.history.model import Registration
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import counted, printable
from gridsniff.hw.captures.tables import read_tables

MAX_METERS = 2_000_000
_MOST_COLUMNS, _ROWS_TO_JUDGE = 64, 5000
_EUI_HEADING = re.compile(r"\b(mac|eui)|mac\b", re.IGNORECASE)
_SERIAL_HEADING = re.compile(r"s[eé]ri|\bs/?n\b|z[aä]hler|contador|compteur|meter|matric|licznik", re.IGNORECASE)
_USUAL_SERIAL = re.compile(r"\d?[A-Za-z]{3}[A-Za-z0-9]?\d{7,13}")  # a maker's three letters, and a number
_DATE_OR_FIGURE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}.*|[-+]?\d+[.,]\d+(e[-+]?\d+)?", re.IGNORECASE)


def _bare(cell: str) -> str:
    """Without what people add to keep a spreadsheet from taking it for a number."""
    return re.sub(r'^="(.*)"$', r"\1", cell).strip("'\u200b\ufeff")


def eui_of(cell: str) -> str | None:
    text = re.sub(r"0x", "", _bare(cell).lower())
    if len(parts := re.split(r"[\s:.-]+", text)) in (6, 8):
        text = "".join(part.zfill(2) for part in parts)
    digits = re.sub(r"[\s:.-]", "", text)
    if digits.isdecimal() and 9 <= len(digits) < 12 and digits == text:  # a spreadsheet has dropped its zeros
        digits = digits.zfill(12)
    return bytes.fromhex(digits).hex(":") if re.fullmatch(r"[0-9a-f]{12}|[0-9a-f]{16}", digits) else None


def _serial_of(cell: str) -> str | None:
    text = _bare(cell)
    is_like_one = re.fullmatch(r"[\w./-]+( [\w./-]+)?", text) and sum(map(str.isdigit, text)) >= 4 and len(text) <= 32
    return text if is_like_one and not _DATE_OR_FIGURE.fullmatch(text) else None


def _share(cells: list[str], test: Callable[[str], object]) -> float:
    return sum(bool(test(cell)) for cell in cells) / max(1, len(cells))


class _Sheet:
    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = [[printable(cell) for cell in row[:_MOST_COLUMNS]] for row in rows if row]
        self._width = max(map(len, self.rows), default=0)
        self.serial_column: int | None = None
        self.eui_column: int | None = None
        self.merit = 0.0

    def _column(self, place: int) -> list[str]:
        return [row[place] for row in self.rows if place < len(row) and row[place]]

    def _eui_merit(self, cells: list[str], heard: set[str]) -> float:
        sample = cells[:_ROWS_TO_JUDGE]
        matches = len(heard.intersection(map(eui_of, cells))) if heard and _share(sample, eui_of) > 0.2 else 0
        is_named = any(_EUI_HEADING.search(cell) and not eui_of(cell) for cell in cells[:3])
        is_plain = _share(sample, lambda cell: eui_of(cell) and not _bare(cell).isdecimal()) > 0.2
        return 10 * matches + _share(sample, eui_of) * (is_named + is_plain)

    def _serial_merit(self, cells: list[str], heard: set[str]) -> float:
        sample = cells[:_ROWS_TO_JUDGE]
        matches = len(heard & {serial_key(_bare(cell)) for cell in cells}) if heard else 0
        is_named = any(_SERIAL_HEADING.search(cell) and not _serial_of(cell) for cell in cells[:3])
        distinct = len({cell for cell in sample if _serial_of(cell)}) / max(1, len(sample))
        is_alone = self._width == 1
        return 10 * matches + distinct * (
            is_named + is_alone + 2 * _share(sample, lambda cell: _USUAL_SERIAL.fullmatch(_bare(cell)))
        )

    def choose(self, euis: set[str], serials: set[str]) -> None:
        """A column that holds what was heard on the line beats any that only looks right."""
        columns = {place: self._column(place) for place in range(self._width)}
        merit, place = max(((self._eui_merit(cells, euis), -place) for place, cells in columns.items()), default=(0, 0))
        self.eui_column, self.merit = (-place, merit) if merit > 0.2 else (None, 0)
        columns = {place: cells for place, cells in columns.items() if place != self.eui_column}
        merit, place = max(
            ((self._serial_merit(cells, serials), -place) for place, cells in columns.items()), default=(0, 0)
        )
        self.serial_column = -place if merit > 0.2 else None
        self.merit += merit * (merit > 0.2)

    def _identity(self, row: list[str]) -> tuple[str | None, str | None]:
        serial, eui = (
            row[place] if place is not None and place < len(row) else ""
            for place in (self.serial_column, self.eui_column)
        )
        return _serial_of(serial), eui_of(eui)

    def read(self) -> tuple[list[str], list[Listed], int]:
        """Its headings, its meters, and how many rows under the heading name no meter."""
        start = next(number for number, row in enumerate(self.rows) if any(self._identity(row)))
        heading = next((row for row in reversed(self.rows[:start]) if sum(map(bool, row)) >= min(2, self._width)), [])
        names: list[str] = []
        for place in range(self._width):
            name = heading[place] if place < len(heading) and heading[place] else f"column {place + 1}"
            names.append(f"{name} ({place + 1})" if name in names else name)
        others = [
            place
            for place in range(self._width)
            if place not in (self.serial_column, self.eui_column) and self._column(place)
        ]
        listed, skipped = [], 0
        for row in self.rows[start:]:
            if any(identity := self._identity(row)):
                listed.append(
                    Listed(*identity, {names[place]: row[place] if place < len(row) else "" for place in others})
                )
            else:
                skipped += row != heading
        return names, listed, skipped


class MeterList:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._euis, self._serials = set[str](), set[str]()
        try:
            self._sheets = [_Sheet(rows) for rows in read_tables(path)]
        except InputError as fault:
            raise InputError(f"{path}: {fault}") from None
        if sum(len(sheet.rows) for sheet in self._sheets) > MAX_METERS:
            raise InputError(f"{path}: it has over {MAX_METERS:,} rows; save only the meters of these sites")
        self.index, self.notes, self._merit = MeterIndex([]), list[str](), 0.0
        self._choose()

    def _choose(self) -> None:
        for sheet in self._sheets:
            sheet.choose(self._euis, self._serials)
        if not (sheet := max(self._sheets, key=lambda sheet: sheet.merit)).merit:
            return
        names, listed, skipped = sheet.read()
        chosen = [
            f"{what} in {names[place]!r}"
            for what, place in (("serials", sheet.serial_column), ("MAC addresses", sheet.eui_column))
            if place is not None
        ]
        self.index, self._merit = MeterIndex(listed), sheet.merit
        self.notes = [f"{self._path}: {counted(len(listed), 'meter')}, with {' and '.join(chosen)}"]
        if skipped:
            self.notes.append(
                f"{self._path}: warning: {counted(skipped, 'row')} with no serial or MAC address left out; "
                "a spreadsheet may have turned them into numbers like 2.5E+11"
            )

    def learn(self, registrations: Iterable[Registration]) -> dict[str, str]:
        """Lets what a line's meters said of themselves settle the columns. Gives the listed EUIs of their serials."""
        serials, euis = (
            set(filter(None, some))
            for some in zip((None, None), *((one.serial, one.eui) for one in registrations), strict=True)
        )
        if self._merit < 10 and (euis or serials):
            self._euis, self._serials = euis, set(map(serial_key, serials))
            self._choose()
        return {serial: one.eui for serial in serials if (one := self.index.find(None, serial)) and one.eui}

    def require_columns(self) -> None:
        if not self._merit:
            raise InputError(
                f"{self._path}: no column holds serials or MAC addresses; add a heading such as 'serial' or 'MAC' above the one that does"
            )
