"""Works out, from its first lines, how a text capture is laid out."""

import csv
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array

_SERIES_VALUES = 40  # a line with more numbers is a run of samples, not a row of channels
_TIME_NAME = re.compile(r"\b(time\w*|t|x|seconds?|secs?|zeit|tiempo|temps|tempo)\b")
_VALUE_NAME = re.compile(r"volt|\bch(an\w*)?\b|\bch\d|ampl|value|signal|spannung|tensi|\bm?v\b")
_TIME_UNITS = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "millis": 1e-3, "micros": 1e-6, "nanos": 1e-9}
_INTERVAL_NAME = re.compile(r"increment|sampl\w* (interval|period)")
_RATE_NAME = re.compile(r"sampl\w* ?(rate|frequency)")
_UNIT = re.compile(r"(?<=\d) ?([mμun]?)[Vs]\s*$")
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
_TIDY = str.maketrans({",": ".", "\u2212": "-", "\u00a0": None, "'": None, '"': None, "[": None, "]": None})


def number(cell: str) -> float:
    """Takes a decimal comma, a typographic minus, quotes, and a unit after the number."""
    try:
        return float(cell)
    except ValueError:
        tidy = unicodedata.normalize("NFKC", cell.translate(_TIDY))
        unit = _UNIT.search(tidy)
        return float(tidy[: unit.start()]) * _PREFIXES[unit[1]] if unit else float(tidy)


def is_number(cell: str) -> bool:
    try:
        number(cell)
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class Series:
    """Samples one after another along the line."""

    skip_lines: int
    separator: re.Pattern[str]


@dataclass(frozen=True)
class Table:
    skip_lines: int
    delimiter: str
    values: tuple[int, ...]  # one column, or I and Q
    volts_scale: float
    time: int | None
    time_scale: float
    stated_rate_hz: float  # 0 if the lines above the data give none


def _series_separator(line: str) -> re.Pattern[str]:
    if re.search(r'"[^"]*\d,\d[^"]*"', line[:200]) and line.count('"') > 4:
        return re.compile(r'"[\s,;]*"|[\r\n]+')
    if ";" in line or "\t" in line or (re.search(r"\d,\d", line) and " " in line.strip() and "." not in line):
        return re.compile(r",?[;\s]+")
    return re.compile(r"[,\s]+")


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])


def _delimiter(lines: list[str]) -> str:
    """Judged on the last lines, which are data. "|" stands for a single column."""
    rows = [line.strip() for line in lines if re.search(r"\d", line)][-200:]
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


def _rises_evenly(values: Array) -> bool:
    return len(values) > 1 and values[-1] > values[0] and bool((np.diff(values) >= 0).all())


def _stated_rate(above: list[list[str]]) -> float:
    """A labelled number, beside its label or under it."""
    for row, cells in enumerate(above):
        for column, cell in enumerate(cells):
            is_rate = _RATE_NAME.search(cell.casefold())
            if is_rate or _INTERVAL_NAME.search(cell.casefold()):
                under = above[row + 1][column : column + 1] if row + 1 < len(above) else []
                for value in (*cells[column + 1 : column + 2], *under):
                    if is_number(value) and number(value) > 0:
                        return number(value) if is_rate else 1 / number(value)
    return 0.0


def _chosen(wanted: str, names: dict[int, str]) -> int:
    matches = [column for column, name in names.items() if wanted.casefold() in (str(column + 1), name, *name.split())]
    if not matches:
        choices = ", ".join(f"{column + 1} ({name})" if name else str(column + 1) for column, name in names.items())
        raise InputError(f"it has no column {wanted!r}; its columns of numbers are {choices}")
    return matches[0]


def _table(lines: list[str], wanted: str | None) -> Table:
    delimiter = _delimiter(lines)
    rows = [_cells(line, delimiter) for line in lines]
    numeric = [frozenset(column for column, cell in enumerate(row) if is_number(cell)) for row in rows]
    filled = [columns for columns in numeric if columns][-200:]
    if not filled:
        raise InputError("it has no numbers; expected volts, separated by commas or one to a row")
    columns = sorted(max(filled, key=filled.count))
    holds_data = [found.issuperset(columns) for found in numeric]
    used = [n for n, row in enumerate(rows) if any(cell.strip() for cell in row)]
    first = next(n for k, n in enumerate(used) if all(holds_data[m] for m in used[k : k + 3]))
    # Damaged rows just under the headings are data too, and must not pass for headings.
    for n in [n for n in used if n < first][:-5:-1]:
        if numeric[n].isdisjoint(columns):
            if len(rows[n]) > columns[-1] and all(rows[n][column].strip() for column in columns):
                first = next(m for m in used if m > n)
            break
    headings = [rows[n] for n in used if n < first][-2:]
    headings = [row for row in headings if len(row) >= len(columns)]
    names = {
        c: " ".join(row[c] for row in headings if c < len(row)).casefold().replace("_", " ").strip() for c in columns
    }
    data = [row for row, ok in zip(rows[first:], holds_data[first:], strict=True) if ok]
    series = {column: np.array([number(row[column]) for row in data]) for column in columns}
    rising = [column for column in columns if len(columns) > 1 and _rises_evenly(series[column])]
    if len(columns) == 1 and len(data) > 9 and (np.diff(series[columns[0]]) > 0).all():
        raise InputError("its only column of numbers just rises, like time; export the voltage too")
    counters = [c for c in rising if (np.diff(series[c]) == 1).all() and not re.search(r"\b[mμun]s\b", names[c])]
    clocks = [column for column in rising if column not in counters]
    named = [column for column in columns if re.match(r"\W*time", names[column]) and column not in counters]
    time = next(iter([c for c in clocks if _TIME_NAME.search(names[c])] + clocks + named), None)
    signals = [column for column in columns if column not in (*rising, time)] or columns[-1:]
    by_name = {name.split(" ")[0]: column for column, name in names.items()}
    if wanted:
        values: tuple[int, ...] = (_chosen(wanted, names),)
    elif pair := next((pair for pair in (("i", "q"), ("real", "imag")) if set(pair) <= by_name.keys()), None):
        values = (by_name[pair[0]], by_name[pair[1]])
    else:
        values = (next((column for column in signals if _VALUE_NAME.search(names[column])), signals[0]),)
    unit = re.search(r"\b([mμun]s)\b|(millis|micros|nanos)", "" if time is None else names[time])
    time_scale = _TIME_UNITS[unit[0]] if unit else 1.0
    volts_scale = 1e-3 if re.search(r"\bmv\b|millivolt", names[values[0]]) else 1.0
    return Table(first, delimiter, values, volts_scale, time, time_scale, _stated_rate(rows[: first + 4]))


def find_layout(head: str, column: str | None) -> Series | Table:
    lines = head.split("\n")
    for skipped, line in enumerate(lines):
        separator = _series_separator(line)
        if sum(map(is_number, separator.split(line[:4000]))) > _SERIES_VALUES:
            return Series(skipped, separator)
    if sum(bool(line.strip()) for line in lines) == 1 and re.search(r"\d[,;]\s*[-\d]", head):
        return Series(0, _series_separator(head))
    return _table(lines[:-1] if len(lines) > 2 else lines, column)
