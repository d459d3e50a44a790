"""Keeps the samples around frames that failed."""

from contextlib import ExitStack
from pathlib import Path

from gridsniff.daemon.records.files import CappedFolder
from gridsniff.daemon.records.recent_samples import RecentSamples
from gridsniff.dsp.stream import Fields
from gridsniff.hw.captures import sigmf

_AROUND_S = 0.01
_UNREAD_FRAME_S = 0.15
_BURST, _REFILL_S = 10, 10.0  # spares the SD card on a hopeless line


class Evidence:
    def __init__(self, folder: Path, max_mb: float) -> None:
        self._folder = CappedFolder(folder, max_mb * 1e6)
        self.recent = RecentSamples()
        self._paid_s = -_BURST * _REFILL_S

    def consider(self, record: Fields) -> Path | None:
        """Save the samples if this record is of a frame that failed. A frame that a gap cut holds no riddle."""
        reason = "bad_crc" if record.get("integrity") == "bad" else record["kind"] == "failure" and record["reason"]
        offset_s = record["offset_s"]
        if not reason or reason == "cut" or offset_s < self._paid_s + _REFILL_S:
            return None
        length_s = record["phy"]["duration_s"] if "phy" in record else _UNREAD_FRAME_S
        if not (pieces := self.recent.between(offset_s - _AROUND_S, offset_s + length_s + _AROUND_S)):
            return None
        self._paid_s = max(self._paid_s, offset_s - _BURST * _REFILL_S) + _REFILL_S
        paths = sigmf.pair(self._folder.new_stem(reason))
        try:
            with ExitStack() as stack:
                writer = sigmf.Writer(paths[0], stack, f"{reason} in record {record['id']}")
                for piece in pieces:
                    writer.write(piece)
        finally:
            kept = self._folder.admit(list(paths))
        return paths[0] if kept else None
