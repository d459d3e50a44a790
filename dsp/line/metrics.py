"""Counts what a decoder heard on a line in one interval."""

from collections import Counter, defaultdict, deque

from gridsniff.dsp.stream import Fields, Record
from gridsniff.dsp.units import decibels, share

_TOUCHING_S = 0.0004
_MOST_PAIRS, _PAIRS_SHOWN = 256, 8


class Overlaps:
    """Frames, and clear preambles with no frame, that were on one channel at once."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, float, int, Record]] = deque(maxlen=2)
        self._busy_to_s = -float("inf")

    def partner(self, record: Record) -> Record | None:
        own = record.fields["phy"] if record.kind == "frame" else record.fields
        if "channel" not in own or own.get("reason") == "several_channels":
            return None
        start_s, end_s = record.offset_s + _TOUCHING_S, record.offset_s + own["duration_s"] - _TOUCHING_S
        found = None
        for first_s, last_s, channel, other in self._recent if start_s < self._busy_to_s else ():
            if (
                start_s < last_s
                and first_s < end_s
                and channel == own["channel"]
                and "frame" in (record.kind, other.kind)
            ):
                found = other
        self._recent.append((start_s, end_s, own["channel"], record))
        if end_s > self._busy_to_s:
            self._busy_to_s = end_s
        return found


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
    def __init__(self) -> None:
        self.failures: Counter[str] = Counter()
        self.listened_s = self.busy_s = 0.0
        self.coherent_frames = 0
        self.collisions = Collisions()
        self._by_scheme: defaultdict[str, int] = defaultdict(int)
        self._by_result = {"ok": 0, "bad": 0, "unchecked": 0}
        self._snr_count, self._snr_sum, self._snr_range = 0, 0.0, (float("inf"), -float("inf"))
        self._noise_count, self._noise_sum = 0, 0.0

    def add_frame(self, frame: Fields) -> None:
        self._by_scheme[frame["phy"]["scheme"] or "header_only"] += 1
        self._by_result[frame["integrity"]] += 1
        if "recovered" in frame["phy"] and frame["integrity"] == "ok":
            self.collisions.recovered += 1
        if (snr_db := frame["quality"]["snr_db"]) is not None:
            self._snr_count += 1
            self._snr_sum += snr_db
            if not self._snr_range[0] <= snr_db <= self._snr_range[1]:
                self._snr_range = (min(self._snr_range[0], snr_db), max(self._snr_range[1], snr_db))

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
