"""Listens to a decoder's tap: lists every frame, lock or burst, and keeps the stages of the one that was asked for."""

from dataclasses import replace

import numpy as np

from gridsniff.daemon.records.recent_samples import RecentSamples
from gridsniff.daemon.signals.view import View
from gridsniff.dsp.stream import Fields, SampleBlock

MAX_LISTED = 100_000
_MOST_SAMPLES = 1 << 21


def joined(pieces: list[SampleBlock]) -> SampleBlock | None:
    """One block, with zeros in the gaps."""
    if not pieces:
        return None
    first = pieces[0]
    samples = np.zeros(
        min(pieces[-1].index + len(pieces[-1].samples) - first.index, _MOST_SAMPLES), first.samples.dtype
    )
    for piece in pieces:
        target = samples[piece.index - first.index :][: len(piece.samples)]
        target[:] = piece.samples[: len(target)]
    return replace(first, samples=samples, lost=0)


class Collector:
    def __init__(self, view: View, wanted: int) -> None:
        """`wanted` counts from 1."""
        self._view, self._wanted = view, wanted
        self._recent = RecentSamples()
        self._opening: list[SampleBlock] = []
        self.entries: list[Fields] = []
        self.count = self.headers = 0
        self.tapped: Fields | None = None
        self.samples: SampleBlock | None = None  # around the wanted one
        self.record: Fields | None = None
        self._open: dict[tuple[float, int | None], Fields] = {}

    @property
    def opening(self) -> SampleBlock | None:
        return joined(self._opening)

    def remember(self, block: SampleBlock) -> None:
        self._recent.add(block)
        if not self._opening or block.index - self._opening[0].index < _MOST_SAMPLES:
            self._opening.append(block)

    def tap(self, name: str, tapped: Fields) -> None:
        if self._view.begins(name, self.count):
            self._add(tapped)
        if self.tapped is not None and self.count == self._wanted:
            self._view.extend(self.tapped, name, tapped)

    def _add(self, tapped: Fields) -> None:
        self.count += 1
        self.headers += tapped.get("header") is not None
        offset_s, result = tapped["offset_s"], tapped.get("result")
        entry = {
            "frame": self.count,
            "offset_s": round(offset_s, 6),
            "result": result if isinstance(result, str) else "found",
            "content": "",
        }
        if self.count <= MAX_LISTED or self.count == self._wanted:
            self.entries.append(entry)
            self._open[round(offset_s, 6), tapped.get("channel")] = entry
        if self.count == self._wanted:
            self.tapped, length_s = dict(tapped), self._view.length_s(tapped)
            self.samples = joined(self._recent.between(offset_s - 0.003, offset_s + length_s)) or self.opening

    def entry_for(self, record: Fields) -> Fields | None:
        """The line of the list that a record belongs to."""
        if record["kind"] == "event":
            return self.entries[-1] if self.entries and record["event"] in ("lock", "unsupported") else None
        if record["kind"] in ("frame", "image"):
            return self._open.pop((record["offset_s"], (record.get("phy") or {}).get("channel")), None)
        return None
