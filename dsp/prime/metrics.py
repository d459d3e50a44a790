"""Counts what a PRIME decoder heard in one interval."""

from collections import Counter

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.units import decibels, share


class Tally:
    def __init__(self) -> None:
        self.failures: Counter[str] = Counter()
        self.listened_s = self.busy_s = 0.0
        self.coherent_frames = 0
        self._by_scheme: Counter[str] = Counter()
        self._by_result: Counter[str] = Counter()
        self._snr_count, self._snr_sum, self._snr_range = 0, 0.0, (float("inf"), -float("inf"))
        self._noise_count, self._noise_sum = 0, 0.0

    def add_frame(self, frame: Fields) -> None:
        self._by_scheme[frame["phy"]["scheme"]] += 1
        self._by_result[frame["integrity"]] += 1
        if (snr_db := frame["quality"]["snr_db"]) is not None:
            self._snr_count += 1
            self._snr_sum += snr_db
            self._snr_range = (min(self._snr_range[0], snr_db), max(self._snr_range[1], snr_db))

    def add_noise(self, readings: list[float]) -> None:
        self._noise_count += len(readings)
        self._noise_sum += sum(readings)

    def describe(self, level_unit: str | None) -> Fields:
        mean = round(self._snr_sum / self._snr_count, 1) if self._snr_count else None
        low, high = self._snr_range if self._snr_count else (None, None)
        return {
            "frames": {
                "total": self._by_result.total(),
                "by_scheme": dict(self._by_scheme),
                "by_result": {result: self._by_result[result] for result in ("ok", "bad", "unchecked")},
                "coherent": self.coherent_frames,
            },
            "failures": dict(self.failures),
            "snr_db": {"mean": mean, "min": low, "max": high},
            "noise_floor_db": decibels(self._noise_sum / self._noise_count) if self._noise_count else None,
            "level_unit": level_unit,
            "occupancy": share(min(self.busy_s, self.listened_s), self.listened_s),
        }
