"""Works out, from its first lines, how a text capture is laid out."""

import re
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array
from gridsniff.hw.captures.text import head as stated_above
from gridsniff.hw.captures.text.cells import COMPLEX, SPREADSHEET_ERROR, is_number, number, split

_SERIES_VALUES = 40  # a line with more numbers is a run of samples, not a row of channels
_TIME_NAME = re.compile(r"\b(time\w*|t|x|seconds?|secs?|zeit|tiempo|temps|tempo)\b")
_VALUE_NAME = re.compile(r"volt|\bch(an\w*)?\b|\bch\d|ampl|value|signal|spannung|tensi|\bm?v\b")
_TIME_UNITS = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "millis": 1e-3, "micros": 1e-6, "nanos": 1e-9}
_UNITS_ROW = re.compile(r"\W*([mμµun]?[vsa]|(milli)?volts?|seconds?|sequence|amps?|db\w*|)\W*", re.IGNORECASE)
_PAIRS = (("i", "q"), ("real", "imag"), ("re", "im"))


@dataclass(frozen=True)
class Series:
    """Samples one after another along the line."""

    skip_lines: int
    separator: re.Pattern[str]
    is_complex: bool = False


@dataclass(frozen=True)
class Table:
    skip_lines: int
    delimiter: str
    names: dict[int, str]  # of the columns of numbers
    units: dict[int, str]  # their names and units, in lower case
    no_signals: list[int]  # the time, and counters
    usual: tuple[int, ...]  # one column, or I and Q
    time: int | None
    time_scale: float  # negative for a time that counts down
    stated: stated_above.Stated
    labels: frozenset[str]  # the words that open the lines above the data, which may come again before each trace

    def volts_scale(self, column: int) -> float:
        return 1e-3 if re.search(r"(\b|\d)mv\b|millivolt", self.units[column]) else 1.0


def _series_separator(line: str) -> re.Pattern[str]:
    if re.search(r'"[^"]*\d,\d[^"]*"', line[:200]) and line.count('"') > 4:
        return re.compile(r'"[\s,;]*"|[\r\n]+')
    if ";" in line or "\t" in line or (re.search(r"\d,\d", line) and " " in line.strip() and "." not in line):
        return re.compile(r",?[;\s]+")
    return re.compile(r"[,\s]+")


def _delimiter(lines: list[str]) -> str:
    """Judged on the last lines, which are data. "|" stands for a single column."""
    rows = [line.strip(" \r") for line in lines if re.search(r"\d", line)][-200:]
    for delimiter in ";\t|":
        if sum(delimiter in row for row in rows) > len(rows) / 2:
            return delimiter
    if all(re.fullmatch(r"-?\d+(,\d+([eE][-+]?\d+)?)?", row) for row in rows[len(rows) // 2 :]):
        wholes = [int(row.split(",")[0]) for row in rows[len(rows) // 2 :]]
        if wholes != sorted(set(wholes)):
            return "|"
    if sum(bool(re.search(r"\d +[-+]?\d", row)) for row in rows) > len(rows) / 2:
        return " "
    return ","


def _rises(values: Array) -> bool:
    """Several traces may each start again."""
    steps = np.diff(values)
    return bool((steps > 0).sum() > 16 * (~(steps >= 0)).sum())


def opening_word(row: list[str]) -> str | None:
    word = row[0].strip().casefold() if row else ""
    return word if word and not is_number(word) else None


def _first_row(rows: list[list[str]], numeric: list[frozenset[int]], columns: list[int]) -> tuple[int, list[list[str]]]:
    """Where the data starts, and the row of names with any row of units under it."""
    # A row that has a time and as yet no value is neither data nor a heading.
    used = [
        n
        for n, row in enumerate(rows)
        if any(
            cell.strip() and (place not in numeric[n] or numeric[n].issuperset(columns))
            for place, cell in enumerate(row)
        )
    ]
    holds_data = [
        found.issuperset(columns) or any(SPREADSHEET_ERROR.fullmatch(cell.strip()) for cell in row)
        for row, found in zip(rows, numeric, strict=True)
    ]
    worded = sum(bool(opening_word(rows[n])) for n in used[-200:]) > len(used[-200:]) / 2
    starts = [n for k, n in enumerate(used) if all(holds_data[m] for m in used[k : k + 3])]
    plain = [n for n in starts if worded or not opening_word(rows[n]) or columns[0] > 1]
    first = next(iter(plain or starts), None)
    if first is None:
        raise InputError("no three rows in a row have the same columns of numbers; remove what is not data")
    # Damaged rows just under the headings are data too, and must not pass for headings.
    for n in [n for n in used if n < first][:-5:-1]:
        if numeric[n].isdisjoint(columns):
            if len(rows[n]) > columns[-1] and all(rows[n][column].strip() for column in columns):
                first = next(m for m in used if m > n)
            break
    headings = [rows[n] for n in used if n < first][-2:]
    has_units = len(headings) == 2 and all(
        _UNITS_ROW.fullmatch(cell) for cell in headings[1][columns[0] : columns[-1] + 1]
    )
    return first, [row for row in (headings if has_units else headings[-1:]) if len(row) >= len(columns)]


def _time_column(series: dict[int, Array], units: dict[int, str]) -> tuple[int | None, list[int], float]:
    """The time, every column that is no signal, and the seconds in the time's unit."""
    rising = [column for column, values in series.items() if len(series) > 1 and _rises(values)]
    counters = [c for c in rising if np.median(np.diff(series[c])) == 1 and not re.search(r"\b[mμun]s\b", units[c])]
    clocks = [column for column in rising if column not in counters]
    named = [column for column in series if re.match(r"\W*(time|x-axis)", units[column]) and column not in counters]
    time = next(iter([c for c in clocks if _TIME_NAME.search(units[c])] + clocks + named[: len(series) - 1]), None)
    if time is None:
        return None, rising, 1.0
    unit = re.search(r"\b([mμun]s)\b|(millis|micros|nanos)", units[time])
    # Only a count that runs forwards shows that the rows are in order, and were not sorted backwards.
    counts_down = bool(counters) and _rises(-series[time])
    return time, sorted({*rising, time}), (_TIME_UNITS[unit[0]] if unit else 1.0) * (-1 if counts_down else 1)


def _usual(
    series: dict[int, Array], units: dict[int, str], signals: list[int], spaced: bool, tuned: bool
) -> tuple[int, ...]:
    by_name = {name.split(" ")[0]: column for column, name in units.items()}
    if pair := next((pair for pair in _PAIRS if set(pair) <= by_name.keys()), None):
        return by_name[pair[0]], by_name[pair[1]]
    if len(signals) in (2, 4) and not any(units.values()):  # bladeRF-cli writes counts, with a space after each comma
        counts = len(signals) == len(series) and all((values % 1 == 0).all() for values in series.values())
        if tuned or (counts and spaced):
            return signals[0], signals[1]
    return (next((column for column in signals if _VALUE_NAME.search(units[column])), signals[0]),)


def _table(lines: list[str], tuned: bool) -> Table:
    delimiter = _delimiter(lines)
    rows = [split(line, delimiter) for line in lines]
    numeric = [frozenset(column for column, cell in enumerate(row) if is_number(cell)) for row in rows]
    filled = [columns for columns in numeric if columns][-200:]
    if not filled:
        raise InputError("it has no numbers; expected volts, separated by commas or one to a row")
    columns = sorted(max(filled, key=filled.count))
    first, headings = _first_row(rows, numeric, columns)
    cells = {column: [row[column].strip() for row in headings if column < len(row)] for column in columns}
    units = {column: " ".join(own).casefold().replace("_", " ").strip() for column, own in cells.items()}
    labels = frozenset(filter(None, map(opening_word, rows[:first])))
    data = [
        row
        for row, found in zip(rows[first:], numeric[first:], strict=True)
        if found.issuperset(columns) and opening_word(row) not in labels
    ]
    series = {column: np.array([number(row[column]) for row in data]) for column in columns}
    if len(columns) == 1 and len(data) > 9 and (np.diff(series[columns[0]]) > 0).all():
        raise InputError("its only column of numbers just rises, like time; export the voltage too")
    time, no_signals, time_scale = _time_column(series, units)
    if not (signals := [column for column in columns if column not in no_signals]):
        raise InputError("each of its columns of numbers just rises, like time; export the voltage too")
    # With no heading above it, such a row is itself the heading: pandas writes ",0".
    filled_before = {column for column, cell in enumerate(rows[first - 1]) if cell.strip()}
    if headings and time is not None and filled_before == numeric[first - 1] == set(columns) - {time}:
        raise InputError(f"line {first} has a value and no time; mend or remove it")
    usual = _usual(series, units, signals, ", " in lines[-1] + lines[first], tuned)
    names = {column: next(iter(own), "") for column, own in cells.items()}
    stated = stated_above.read(rows[:first] + rows[first : first + 16] * (columns[0] > 1))
    return Table(first, delimiter, names, units, no_signals, usual, time, time_scale, stated, labels)


def find_layout(head: str, tuned: bool) -> Series | Table:
    """`tuned` says that the user gave a centre, and so expects I and Q."""
    lines = head.split("\n")
    for skipped, line in enumerate(lines):
        if skipped < 50 and COMPLEX.match(line):
            return Series(skipped, re.compile(r'(?<=[ijIJ)])[\s",;]+'), True)
        separator = _series_separator(line)
        if sum(map(is_number, separator.split(line[:4000]))) > _SERIES_VALUES:
            return Series(skipped, separator)
    if sum(bool(line.strip()) for line in lines) == 1 and re.search(r"\d[,;]\s*[-\d]", head):
        return Series(0, _series_separator(head))
    return _table(lines[:-1] if len(lines) > 2 else lines, tuned)
