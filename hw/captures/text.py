"""Text captures. They are converted to binary in a temporary file, since the rate is known only at the last row."""

import csv
import io
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from typing import IO

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array
from gridsniff.hw.captures import text_layout
from gridsniff.hw.captures.capture import Capture, Progress
from gridsniff.hw.captures.datatypes import Datatype
from gridsniff.hw.captures.text_layout import is_number, number

BENCH_RATE_HZ = 500e3
_CHUNK = 1 << 17
_ROWS = 1 << 14


def _series(head: str, text: IO[str], layout: text_layout.Series) -> Iterator[Array]:
    rest, count = "", 0
    for chunk in chain([head.split("\n", layout.skip_lines)[-1]], iter(lambda: text.read(_CHUNK), ""), ["\n"]):
        *cells, rest = layout.separator.split(rest + chunk)
        cells = [cell for cell in cells if cell.strip('[]"\x1a, ')]
        if chunk == "\n" and cells and not is_number(cells[-1]) and not cells[-1].strip("+-.e0123456789"):
            raise EOFError  # the file stops inside a number
        try:
            yield np.array([number(cell) for cell in cells]).reshape(-1, 1)
        except ValueError:
            place = next(n for n, cell in enumerate(cells) if not is_number(cell))
            raise InputError(
                f"value {count + place + 1}, {cells[place][:20]!r}, is not a number; mend or remove it"
            ) from None
        count += len(cells)
        if len(rest) > _CHUNK:
            raise InputError(f"what follows value {count} is not a number; separate the values with commas")


def _rows(head: str, text: IO[str], layout: text_layout.Table) -> Iterator[list[float]]:
    """Each row's values, then its time if there is one, then its line number."""
    lines = chain(io.StringIO(head + text.readline(_CHUNK)), iter(lambda: text.readline(_CHUNK), ""))
    reader = csv.reader(islice(lines, layout.skip_lines, None), delimiter=layout.delimiter, skipinitialspace=True)
    columns = [*layout.values, *([] if layout.time is None else [layout.time])]
    fault: tuple[int, list[str]] | None = None
    for row in reader:
        try:
            parsed = [number(row[column]) for column in columns]
        except (ValueError, IndexError):
            if any(cell.strip() for cell in row) and not row[0].startswith("#"):
                fault = fault or (reader.line_num + layout.skip_lines, row)
            continue
        if fault:  # at the very end it is a footer or a cut, which costs nothing
            shown = layout.delimiter.join(fault[1])[:40]
            raise InputError(
                f"line {fault[0]}, {shown!r}, lacks a number where the other lines have one; mend or remove it"
            )
        yield [*parsed, reader.line_num + layout.skip_lines]
    if fault and is_number(fault[1][0]):
        raise EOFError


def _batches(rows: Iterator[list[float]]) -> Iterator[Array]:
    batch: list[list[float]] = []
    try:
        for row in rows:
            batch.append(row)
            if len(batch) == _ROWS:
                yield np.array(batch)
                batch = []
    except EOFError:
        yield from [np.array(batch)] if batch else []
        raise
    if batch:
        yield np.array(batch)


class _Clock:
    """Fits a line to the time column, whose values may be rounded more coarsely than their step."""

    def __init__(self) -> None:
        self._count, self._first, self._last = 0, 0.0, 0.0
        self._sum = self._moment = 0.0
        self._longest, self._longest_line, self._repeats = 0.0, 0, False

    def add(self, times: Array, lines: Array) -> None:
        if not self._count:
            self._first = self._last = float(times[0])
        steps = np.diff(times, prepend=self._last)
        if not (steps >= 0).all():
            raise InputError(
                f"time does not run forwards at line {lines[(steps >= 0).argmin()]:.0f}; sort the rows or give --rate"
            )
        self._repeats |= bool((steps[1:] == 0).any())
        if steps.max() > self._longest:
            self._longest, self._longest_line = float(steps.max()), int(lines[steps.argmax()])
        self._sum += float((times - self._first).sum())
        self._moment += float((times - self._first) @ np.arange(self._count, self._count + len(times)))
        self._count, self._last = self._count + len(times), float(times[-1])

    def rate_hz(self, scale: float) -> float:
        if self._last <= self._first:
            return 0.0
        step = (self._moment - self._sum * (self._count - 1) / 2) / (self._count * (self._count**2 - 1) / 12)
        if not self._repeats and self._longest > 1.9 * step:
            raise InputError(
                f"time jumps at line {self._longest_line}, so rows are missing; export it again or give --rate"
            )
        return float(f"{1 / (step * scale):.7g}")


def read(text: IO[str], stack: ExitStack, column: str | None, needs_rate: bool, progress: Progress | None) -> Capture:
    head = text.read(_CHUNK)
    if not head.strip():
        raise InputError("the file is empty: it has no samples")
    store = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    clock, cut = _Clock(), None
    try:
        layout = text_layout.find_layout(head, column)
        table = layout if isinstance(layout, text_layout.Table) else None
        width = len(table.values) if table else 1
        for batch in (
            _series(head, text, layout)
            if isinstance(layout, text_layout.Series)
            else _batches(_rows(head, text, layout))
        ):
            with np.errstate(over="ignore"):
                store.write((batch[:, :width] * (table.volts_scale if table else 1)).astype("<f4").tobytes())
            if table and table.time is not None and needs_rate:
                clock.add(batch[:, width], batch[:, -1])
            if progress:
                progress(store.tell(), None)
    except EOFError:
        cut = "its last value is incomplete"
    except csv.Error as fault:
        raise InputError(f"it cannot be read as CSV ({fault}); check its quotes") from fault
    rate_hz = (clock.rate_hz(table.time_scale) or table.stated_rate_hz) if table else BENCH_RATE_HZ
    available = store.tell()
    store.seek(0)
    return Capture(store, Datatype("<f4", width == 2), rate_hz, "V", available=available, cut=cut)
