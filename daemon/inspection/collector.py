"""Listens to a decoder's tap: lists every frame, lock or burst, and keeps the stages of the one that was asked for."""

from dataclasses import replace

import numpy as np

from gridsniff.daemon.recent_samples import RecentSamples
from gridsniff.dsp.isdbt.layout import RATE_HZ
from gridsniff.dsp.stream import Fields, SampleBlock

MAX_LISTED = 100_000
_MOST_SAMPLES = 1 << 21
_MOST_BATCHES = 1 << 16
_AUDIO_PIECES = 40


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
    def __init__(self, wanted: int) -> None:
        """`wanted` counts from 1."""
        self._wanted = wanted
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
        if name in ("frame", "burst", "found") or (name == "audio" and not self.count):
            self._add(name, tapped)
        if self.tapped is None or self.count != self._wanted:
            return
        if name == "symbols" and len(self.tapped["tmcc_soft"]) < 8:
            self.tapped |= {"carriers": tapped["carriers"], "gains": tapped["gains"]}
            self.tapped["batch_s"] = len(tapped["gains"]) * self.tapped["found"].geometry.symbol / RATE_HZ
            self.tapped["tmcc_soft"].append(tapped["tmcc_soft"])
        elif name == "demapped" and len(self.tapped["errors"]) < _MOST_BATCHES:
            self.tapped["errors"].append(tapped["error"])
        elif name == "audio" and len(self.tapped["audio"]) < _AUDIO_PIECES:
            self.tapped["audio"].append(tapped["audio"])
            self.tapped["baseband"].append(tapped["baseband"])

    def _add(self, name: str, tapped: Fields) -> None:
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
            growing = {"found": ("tmcc_soft", "errors"), "audio": ("audio", "baseband")}.get(name, ())
            self.tapped = tapped | {key: [] for key in growing}
            length_s = tapped["duration_s"] + 0.004 if name == "frame" else 0.02
            self.samples = joined(self._recent.between(offset_s - 0.003, offset_s + length_s)) or self.opening

    def entry_for(self, record: Fields) -> Fields | None:
        """The line of the list that a record belongs to."""
        if record["kind"] == "event":
            return self.entries[-1] if self.entries and record["event"] in ("lock", "unsupported") else None
        if record["kind"] in ("frame", "image"):
            return self._open.pop((record["offset_s"], (record.get("phy") or {}).get("channel")), None)
        return None
