"""How well one station is heard."""

from collections.abc import Callable
from dataclasses import dataclass

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.timestamps import iso_time

ChannelResponse = Callable[[], list[float]]  # a channel's, in dB; it is worked out only if it is wanted
_RECENT, _USUAL = 8, 512  # frames, in the running means


@dataclass(slots=True)
class Moment:
    clock_s: float  # never steps
    time_s: float | None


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

    def sent_frame(self, quality: Fields, shape: ChannelResponse | None) -> None:
        self.frames = frames = self.frames + 1
        recent = 1.0 / frames if frames < _RECENT else 1.0 / _RECENT
        if (new := quality.get("snr_db")) is not None:
            old, usual = self.snr_db, self.usual_snr_db
            self.snr_db = new if old is None else old + (new - old) * recent
            self.usual_snr_db = (
                new if usual is None else usual + (new - usual) / (frames if frames < _USUAL else _USUAL)
            )
        if (new := quality.get("level_db")) is not None:
            self.level_db = new if (old := self.level_db) is None else old + (new - old) * recent
        if (new := quality.get("margin_db")) is not None:
            self.margin_db = new if (old := self.margin_db) is None else old + (new - old) * recent
        if shape and (frames < 4 or not frames % 8):
            parts = shape()
            pairs = zip(self.shape_db or parts, parts, strict=False)
            self.shape_db = [(5.0 * (before + now) + 0.5) // 1.0 / 10.0 for before, now in pairs]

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
