"""Converts a text capture to binary, since its rate is known only at the last row."""

import csv
import io
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, islice, pairwise
from typing import IO

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array
from gridsniff.hw.captures import columns
from gridsniff.hw.captures.capture import Capture, Progress
from gridsniff.hw.captures.store import Store
from gridsniff.hw.captures.text import traces
from gridsniff.hw.captures.text.cells import SPREADSHEET_ERROR, complex_number, is_number, number
from gridsniff.hw.captures.text.clock import Clock
from gridsniff.hw.captures.text.layout import Series, Table, find_layout, opening_word

BENCH_RATE_HZ = 500e3
_CHUNK = 1 << 17
_ROWS = 1 << 14
_NOTABLE_DOUBT = 1e-4


def _values(cells: list[str], layout: Series, before: int) -> Array:
    values: list[object] = []
    try:
        for cell in cells:
            values.append(complex_number(cell) if layout.is_complex else number(cell))
    except ValueError:
        raise InputError(
            f"value {before + len(values) + 1}, {cell[:20]!r}, is not a number; mend or remove it"
        ) from None
    return np.array(values, float)


def _read_series(head: str, text: IO[str], layout: Series, store: Store, progress: Progress | None) -> None:
    rest, count, capture = "", 0, store.capture
    if not layout.is_complex and "{" not in head:
        capture.rate_hz, capture.origins["rate"] = BENCH_RATE_HZ, "assumed for a run of volts"
    for chunk in chain([head.split("\n", layout.skip_lines)[-1]], iter(lambda: text.read(_CHUNK), ""), ["\n"]):
        *cells, rest = layout.separator.split(rest + chunk)
        cells = [cell for cell in cells if cell.strip('[]}"\x1a, ')]
        if chunk == "\n" and (
            rest.strip("\x1a \n") or (cells and not is_number(cells[-1]) and not cells[-1].strip("+-.e0123456789"))
        ):
            capture.cut = "its last value is incomplete"
            return
        starts = [place for place, cell in enumerate(cells) if "{" in cell]  # each of Red Pitaya's answers is a trace
        for trace, (first, last) in enumerate(pairwise([0, *starts, len(cells)])):
            if trace:
                store.next_trace()
            store.add(_values(cells[first:last], layout, count + first))
        count += len(cells)
        if len(rest) > _CHUNK:
            raise InputError(f"what follows value {count} is not a number; separate the values with commas")
        if progress:
            progress(store.bytes, None)


def _is_remark(row: list[str]) -> bool:
    opening = row[0].strip() if row else ""
    return not any(cell.strip("\x1a ") for cell in row) or (
        opening[:1] in ("#", ";") and not SPREADSHEET_ERROR.fullmatch(opening)
    )


def _batches(lines: Iterator[str], layout: Table, wanted: list[int], capture: Capture) -> Iterator[Array | list[str]]:
    """Rows of the wanted cells and then the line's number; and the rows of any heading that comes again between them."""
    reader = csv.reader(islice(lines, layout.skip_lines, None), delimiter=layout.delimiter, skipinitialspace=True)
    batch: list[list[float]] = []
    fault: tuple[int, list[str]] | None = None
    begun, may_be_heading = False, 0 not in wanted
    for row in reader:
        try:
            if may_be_heading and opening_word(row) in layout.labels:
                raise ValueError
            parsed = [number(row[column]) for column in wanted]
        except (ValueError, IndexError):
            if opening_word(row) in layout.labels:
                yield np.array(batch)
                yield row
                batch, fault, begun = [], None, False
            elif not _is_remark(row) and (begun or all(cell.strip() for cell in row[: max(wanted) + 1])):
                fault = fault or (reader.line_num + layout.skip_lines, row)
            continue
        if fault:  # at the very end it is a footer, a cut or empty rows, which cost nothing
            shown = layout.delimiter.join(fault[1])[:40]
            raise InputError(
                f"line {fault[0]}, {shown!r}, lacks a number where the other lines have one; mend or remove it"
            )
        begun = True
        batch.append([*parsed, reader.line_num + layout.skip_lines])
        if len(batch) == _ROWS:
            yield np.array(batch)
            batch = []
    yield np.array(batch)
    if fault and is_number(fault[1][0]) and (len(fault[1]) <= max(wanted) or fault[1][wanted[0]].strip()):
        capture.cut = "its last value is incomplete"


def _choose(layout: Table, column: str | None, capture: Capture) -> list[int]:
    pair = column.split(",") if column and column.count(",") == 1 and column not in layout.names.values() else None
    values = [columns.choose(one, layout.names, layout.no_signals) for one in pair] if pair else list(layout.usual)
    if not pair and (column or len(values) == 1):
        values = [capture.take_column(column, layout.names, layout.no_signals, values[0])]
    else:
        capture.column = ",".join(columns.label(one, layout.names) for one in values)
        capture.origins |= {"column": "--column" if pair else "as I and Q", "kind": "two columns"}
    if layout.stated.alternates:
        capture.origins["kind"] = "I and Q on alternate rows"
    capture.datatype = replace(capture.datatype, is_complex=len(values) == 2 or layout.stated.alternates)
    return values


def _settle_rate(capture: Capture, layout: Table, clock: Clock) -> None:
    rate_hz, doubt = clock.rate_hz(abs(layout.time_scale))
    capture.origins["rate"] = "its time column"
    if layout.stated.rate_hz and (not rate_hz or doubt > _NOTABLE_DOUBT):
        rate_hz, capture.origins["rate"] = layout.stated.rate_hz, "its heading"
    elif doubt > _NOTABLE_DOUBT:
        capture.warnings.append(
            f"its times are rounded, so the rate may be {doubt * 1e6:.0f} ppm off; --rate settles it"
        )
    capture.rate_hz = rate_hz / (1 + layout.stated.alternates)
    if capture.datatype.is_complex and layout.stated.center_hz is not None:
        capture.segments = [replace(segment, center_hz=layout.stated.center_hz) for segment in capture.segments]


class _Blocks:
    """LabVIEW writes a heading before each block of one recording. Its X0 says when the block starts."""

    def __init__(self, rate_hz: float | None) -> None:
        self._rate_hz, self._rows, self._has_heading = rate_hz, 0, False
        self._start_s: float | None = None
        self._due_s: float | None = None  # where the block before would go on

    def note_heading(self, row: list[str]) -> None:
        if not self._has_heading and self._rate_hz:
            self._due_s, self._start_s, self._rows = (self._start_s or 0.0) + self._rows / self._rate_hz, None, 0
        self._has_heading = True
        if opening_word(row) == "x0":
            self._start_s = next((number(cell) for cell in row[1:] if is_number(cell)), None)

    def breaks(self, rows: int) -> bool:
        """Whether these rows come after a heading that does not show them to follow on."""
        had_heading, self._has_heading, self._rows = self._has_heading, False, self._rows + rows
        if self._start_s is None or self._due_s is None or not self._rate_hz:
            return had_heading
        return had_heading and abs(self._start_s - self._due_s) * self._rate_hz > 0.5


def _read_table(
    lines: Iterator[str], layout: Table, store: Store, column: str | None, needs_rate: bool, progress: Progress | None
) -> None:
    def next_trace() -> None:
        store.next_trace()
        clock.next_trace()

    values, clock = _choose(layout, column, store.capture), Clock(needs_rate)
    scale, blocks = layout.volts_scale(values[0]), _Blocks(layout.stated.rate_hz)
    for batch in _batches(lines, layout, values + ([] if layout.time is None else [layout.time]), store.capture):
        if isinstance(batch, list):
            blocks.note_heading(batch)
        elif len(batch) and layout.time is None:
            if blocks.breaks(len(batch)):
                next_trace()
            store.add(batch[:, : len(values)] * scale)
        elif len(batch):
            batch[:, -2] *= np.sign(layout.time_scale)
            if blocks.breaks(len(batch)) and not clock.follows_on(batch[0, -2]):
                next_trace()
            for place, part in enumerate(np.split(batch, clock.breaks(batch[:, -2], batch[:, -1]))):
                if place:
                    next_trace()
                store.add(part[:, : len(values)] * scale)
                clock.add(part[:, -2], part[:, -1])
        if progress:
            progress(store.bytes, None)
    _settle_rate(store.capture, layout, clock)


def read(
    text: IO[str], stack: ExitStack, column: str | None, needs_rate: bool, tuned: bool, progress: Progress | None
) -> Capture:
    def lines(longest: int) -> Iterator[str]:
        return chain(io.StringIO(head + text.readline(longest)), iter(lambda: text.readline(longest), ""))

    head = text.read(_CHUNK)
    if not head.strip():
        raise InputError("the file is empty: it has no samples")
    try:
        if separator := traces.delimiter(head):
            return traces.read(lines(traces.LONGEST_LINE), separator, stack, column)
        layout = find_layout(head, tuned)
        store = Store(stack, isinstance(layout, Series) and layout.is_complex)
        if isinstance(layout, Series):
            _read_series(head, text, layout, store, progress)
        else:
            _read_table(lines(_CHUNK), layout, store, column, needs_rate, progress)
    except csv.Error as fault:
        raise InputError(f"it cannot be read as CSV ({fault}); check its quotes") from fault
    return store.finish()
