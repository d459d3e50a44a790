"""How well one station is heard."""

from dataclasses import dataclass

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.timestamps import iso_time


@dataclass(slots=True)
class Moment:
    clock_s: float  # never steps
    time_s: float | None


def _blend(mean: float | None, value: float, weight: float) -> float:
    return value if mean is None else mean + (value - mean) * weight


def rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 1) + 0.0  # never -0.0


@dataclass(slots=True, kw_only=True)
class HeardStation:
    first_heard: float | None = None
    last_heard: float | None = None
    heard_s: float = 0.0
    silent: bool = False
    frames: int = 0
    snr_db: float | None = None
    usual_snr_db: float | None = None
    level_db: float | None = None
    margin_db: float | None = None
    shape_db: list[float] | None = None

    def is_alive(self, now: Moment) -> None:
        self.heard_s, self.last_heard = now.clock_s, now.time_s
        self.first_heard = self.first_heard or now.time_s

    def sent_frame(self, quality: Fields) -> None:
        self.frames += 1
        recent = 1 / self.frames if self.frames < 8 else 1 / 8
        if (snr_db := quality.get("snr_db")) is not None:
            self.snr_db = _blend(self.snr_db, snr_db, recent)
            self.usual_snr_db = _blend(self.usual_snr_db, snr_db, 1 / min(self.frames, 512))
        if (level_db := quality.get("level_db")) is not None:
            self.level_db = _blend(self.level_db, level_db, recent)
        if (margin_db := quality.get("margin_db")) is not None:
            self.margin_db = _blend(self.margin_db, margin_db, recent)
        if quality.get("shape") and (self.frames < 4 or not self.frames % 8):
            new = quality["shape"]()
            self.shape_db = [round(5 * (old + now)) / 10 for old, now in zip(self.shape_db or new, new, strict=False)]

    def reception(self, clock_s: float) -> Fields:
        fade_db = None if self.snr_db is None or self.usual_snr_db is None else self.snr_db - self.usual_snr_db
        return {
            "state": "silent" if self.silent else "active",
            "first_heard": iso_time(self.first_heard),
            "last_heard": iso_time(self.last_heard),
            "quiet_s": round(max(0.0, clock_s - self.heard_s), 1),
            "frames": self.frames,
            "snr_db": rounded(self.snr_db),
            "snr_trend_db": rounded(fade_db),
            "level_db": rounded(self.level_db),
            "margin_db": rounded(self.margin_db),
            "shape_db": self.shape_db,
        }
