"""Counts what a decoder heard on a line in one interval."""

from collections import Counter, deque
from collections.abc import Iterator

from gridsniff.dsp.stream import Fields, Record
from gridsniff.dsp.units import decibels, share

_TOUCHING_S = 0.0008  # an overlap as short as this is none
_MOST_PAIRS, _PAIRS_SHOWN = 256, 8


class Overlaps:
    """Frames, and clear preambles with no frame, that were on one channel at once."""

    def __init__(self) -> None:
        self._recent: deque[tuple[Record, Fields]] = deque(maxlen=2)  # each with the fields that place it
        self._busy_to_s = -float("inf")

    def _partner(self, record: Record, own: Fields) -> Record | None:
        for other, theirs in reversed(self._recent):
            lead_s, is_beside = other.offset_s - record.offset_s, theirs["channel"] == own["channel"]
            is_at_once = _TOUCHING_S - theirs["duration_s"] < lead_s < own["duration_s"] - _TOUCHING_S
            if is_beside and is_at_once and "frame" in (record.kind, other.kind):
                return other
        return None

    def pairs(self, records: list[Record]) -> Iterator[tuple[Record, Record]]:
        for record in records:
            own = record.fields["phy"] if record.kind == "frame" else record.fields
            if "channel" not in own or ("reason" in own and own["reason"] == "several_channels"):
                continue
            if (start_s := record.offset_s) < self._busy_to_s and (partner := self._partner(record, own)):
                yield record, partner
            self._recent.append((record, own))
            if (end_s := start_s + own["duration_s"]) > self._busy_to_s:
                self._busy_to_s = end_s


class Collisions:
    def __init__(self) -> None:
        self._total = self.recovered = 0
        self._pairs: Counter[tuple[tuple[str, str], ...]] = Counter()

    def add(self, record: Record, partner: Record) -> None:
        self._total += 1
        macs = [one.fields.get("mac") or {} for one in (record, partner)]
        pair = tuple(sorted((mac["subnet"], mac["sender"]) for mac in macs if mac.get("sender")))
        if len(pair) == 2 and (pair in self._pairs or len(self._pairs) < _MOST_PAIRS):
            self._pairs[pair] += 1

    def describe(self) -> Fields:
        pairs = [
            {"stations": [sender for _, sender in pair], "subnets": [subnet for subnet, _ in pair], "count": count}
            for pair, count in self._pairs.most_common(_PAIRS_SHOWN)
        ]
        return {"total": self._total, "recovered": self.recovered, "by_station": pairs}


class Tally:
    def __init__(self, listened_s: float = 0.0) -> None:
        self.failures: Counter[str] = Counter()
        self.listened_s, self.busy_s = listened_s, 0.0
        self.coherent_frames = 0
        self.collisions = Collisions()
        self._by_scheme: Counter[str] = Counter()
        self._by_result = Counter(ok=0, bad=0, unchecked=0)
        self._snr_count, self._snr_sum, self._snr_range = 0, 0.0, (float("inf"), -float("inf"))
        self._noise_count, self._noise_sum = 0, 0.0

    def _add_frames(self, frames: list[Fields]) -> None:
        self._by_scheme.update([frame["phy"]["scheme"] or "header_only" for frame in frames])
        self._by_result.update([frame["integrity"] for frame in frames])
        self.collisions.recovered += sum(frame["integrity"] == "ok" for frame in frames if "recovered" in frame["phy"])
        if snrs_db := [snr_db for frame in frames if (snr_db := frame["quality"]["snr_db"]) is not None]:
            self._snr_count, self._snr_sum = self._snr_count + len(snrs_db), sum(snrs_db, self._snr_sum)
            self._snr_range = min(self._snr_range[0], *snrs_db), max(self._snr_range[1], *snrs_db)

    def add(self, records: list[Record], overlaps: Overlaps) -> None:
        if frames := [record.fields for record in records if record.kind == "frame"]:
            self._add_frames(frames)
        if len(frames) < len(records):
            self.failures.update([record.fields["reason"] for record in records if record.kind == "failure"])
        for record, partner in overlaps.pairs(records):
            self.collisions.add(record, partner)

    def add_noise(self, readings: list[float]) -> None:
        self._noise_count += len(readings)
        self._noise_sum += sum(readings)

    def describe(self, level_unit: str | None) -> Fields:
        mean = round(self._snr_sum / self._snr_count, 1) if self._snr_count else None
        low, high = self._snr_range if self._snr_count else (None, None)
        return {
            "frames": {
                "total": sum(self._by_result.values()),
                "by_scheme": dict(self._by_scheme),
                "by_result": dict(self._by_result),
                "coherent": self.coherent_frames,
            },
            "collisions": self.collisions.describe(),
            "failures": dict(self.failures),
            "snr_db": {"mean": mean, "min": low, "max": high},
            "noise_floor_db": decibels(self._noise_sum / self._noise_count) if self._noise_count else None,
            "level_unit": level_unit,
            "occupancy": share(min(self.busy_s, self.listened_s), self.listened_s),
        }
