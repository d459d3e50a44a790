"""BitScope DSO's recorder: a row for each trace.

trigger, stamp, channel, index, type, delay, factor, rate, count, the samples ...
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.hw.captures import columns
from gridsniff.hw.captures.capture import Capture
from gridsniff.hw.captures.store import Store
from gridsniff.hw.captures.text.cells import is_number, number, split

_HEADING = re.compile(r"(?im)^\W*trigger\W*?([,;\t])\W*stamp\W+channel\W+index\W+type\W+delay\W+factor\W+rate\W+count")
_ROW = re.compile(r"(?m)^\d+([,;\t])\d\d?:\d\d:\d\d(?:\1[-\d.e]+){50}")
_CHANNELS = {0: "A", 1: "B", 2: "C", 3: "D"}
LONGEST_LINE = 1 << 24


def delimiter(head: str) -> str | None:
    """None if these are no such rows."""
    return (found := _HEADING.search(head) or _ROW.search(head)) and found[1]


def read(lines: Iterator[str], separator: str, stack: ExitStack, column: str | None) -> Capture:
    store, seen = Store(stack), dict[int, str]()
    capture = store.capture
    wanted = (
        None if column is None else int(column) if column in ("0", "1", "2", "3") else columns.choose(column, _CHANNELS)
    )
    for line_number, line in enumerate(lines, start=1):
        cells = [cell for cell in split(line.strip(), separator) if cell.strip()]
        if len(cells) < 10 or not is_number(cells[0]):
            continue
        try:
            channel, _, kind, _, factor, rate_hz, count = map(number, cells[2:9])
            seen.setdefault(int(channel), _CHANNELS.get(int(channel), str(int(channel))))
            wanted = int(channel) if wanted is None else wanted
            if channel != wanted or kind:  # a decimated trace also has rows of its least and most values
                continue
            values = np.array([number(cell) for cell in cells[9:]])
        except (ValueError, OverflowError) as fault:
            raise InputError(f"line {line_number} has a cell that is not a number; mend or remove it") from fault
        if factor != 1 and not capture.warnings:
            capture.warnings.append(f"it is decimated by {factor:g}; if its rate is from before that, give --rate")
        capture.rate_hz = capture.rate_hz or rate_hz
        capture.cut = (
            f"line {line_number} has {len(values)} of its {count:g} samples" if len(values) < count else capture.cut
        )
        store.next_trace(rate_hz if 0 < rate_hz < np.inf else None)
        store.add(values)
    if seen:
        capture.take_column(column and seen.get(wanted or 0, column), seen, usual=wanted)
    return store.finish()
