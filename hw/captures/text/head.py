"""What instruments state above their data."""

import re
from typing import NamedTuple

from gridsniff.hw.captures.text.cells import quantity

_LABELS = {
    "rate": re.compile(r"sampl\w*[ _]?(rate|frequency)", re.IGNORECASE),
    # Rigol's two, LabVIEW's, Siglent's, and those of Owon, Tektronix and others.
    "interval": re.compile(
        r"increment|\btinc\b|delta[_ ]x|\bxincr?\b|(sampl\w*|time|horizontal)[ _]?(interval|period)", re.IGNORECASE
    ),
    "center": re.compile(r"cent(er|re)[ _]?freq\w*", re.IGNORECASE),
}


class Stated(NamedTuple):
    rate_hz: float  # 0 if there is none
    center_hz: float | None
    alternates: bool  # I and Q take turns from row to row, as Tektronix saves them


def _figure(above: list[list[str]], name: str) -> float | None:
    """A labelled number: in its label's cell, beside it, or under it."""
    for row, cells in enumerate(above):
        for column, cell in enumerate(cells):
            if label := _LABELS[name].search(cell):
                under = above[row + 1][column : column + 1] if row + 1 < len(above) else []
                for value in ("", *cells[column + 1 : column + 2], *under):
                    if (found := quantity(f"{cell[label.end() :]} {value}", name != "interval")) and found > 0:
                        return found
    return None


def read(above: list[list[str]]) -> Stated:
    interval_s = _figure(above, "interval")
    rate_hz = _figure(above, "rate") or (float(f"{1 / interval_s:.7g}") if interval_s else 0.0)
    alternates = any(cell.strip().casefold().startswith("iq_") for cells in above for cell in cells[:1])
    return Stated(rate_hz, _figure(above, "center"), alternates)
