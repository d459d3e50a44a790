"""Which records have come, so that none is passed on twice and the holes in a node's numbering show.

An id reads STREAM-KIND-NUMBER. A stream's numbers are kept as runs, so the memory does not grow with the records.
"""

from bisect import bisect

from gridsniff.dsp.bounded import BoundedDict

MAX_SERIES = 250_000
_MOST_RUNS = 1000  # then the oldest hole is taken as filled


class Seen:
    def __init__(self) -> None:
        # For each series, the edges of its runs: the first number, the one after the last, and so on.
        self.series: BoundedDict[str, list[int]] = BoundedDict(MAX_SERIES)
        self.changed: set[str] | None = None  # kept while this is a set

    def add(self, node: str, kind: str, record_id: str) -> int | None:
        """None for a record that came before. Otherwise the change in how many are missing."""
        stream, mark, digits = record_id.rpartition(f"-{kind}-")
        numbered = mark and digits.isascii() and digits.isdigit() and len(digits) < 16
        name, number = (f"{node} {kind} {stream}", int(digits)) if numbered else (f"{node} {kind}={record_id}", 0)
        edges = self.series.use(name[:300], list)
        if (place := bisect(edges, number)) % 2:
            return None
        if not edges:
            missing = 0
        elif place == len(edges):
            missing = number - edges[-1]
        else:
            missing = -1 if place else edges[0] - number - 1
        edges[place:place] = number, number + 1
        for joint in (place + 1, place - 1):
            if 0 < joint < len(edges) - 1 and edges[joint] == edges[joint + 1]:
                del edges[joint : joint + 2]
        if len(edges) > 2 * _MOST_RUNS:
            del edges[1:3]
        if self.changed is not None:
            self.changed.add(name[:300])
        return missing
