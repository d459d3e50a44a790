"""What is remembered of one base node, switch or terminal."""

from dataclasses import dataclass
from typing import NamedTuple

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.timestamps import iso_time
from gridsniff.dsp.units import share

_MAC_FRAME_S = 276 * 2.24e-3
_SEQUENCE = 32
_UNKNOWN_PATIENCE_S = 900.0
_SAME_REPLY_S = 3.0  # a keep-alive relayed over several hops is one keep-alive


class Moment(NamedTuple):
    clock_s: float  # never steps
    time_s: float | None


def _blend(mean: float | None, value: float, count: int, memory: int) -> float:
    return value if mean is None else mean + (value - mean) / min(count, memory)


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 1) + 0.0  # never -0.0


@dataclass(slots=True)
class Station:
    sid: int | None = None  # with lnid, the address; unknown for a switch known only by its beacons
    lnid: int | None = None
    switch_id: int | None = None
    beacon_level: int | None = None
    eui48: str | None = None
    serial: str | None = None
    first_heard: float | None = None
    last_heard: float | None = None
    heard_s: float = 0.0
    silent: bool = False
    frames: int = 0
    snr_db: float | None = None
    usual_snr_db: float | None = None
    level_db: float | None = None
    beacons: int = 0
    beacons_missed: int = 0
    beacon_seq: int | None = None
    beacon_s: float = 0.0
    keepalive_s: float | None = None
    keepalive_gap_s: float | None = None
    longest_keepalive_gap_s: float | None = None
    segments: int = 0
    retransmissions: int = 0
    keepalive_time_s: int | None = None  # as the base node set it
    margin_db: float | None = None
    shape_db: list[float] | None = None

    @property
    def address(self) -> str:
        return f"switch:{self.switch_id}" if self.lnid is None else f"{self.sid}:{self.lnid}"

    def is_alive(self, now: Moment) -> None:
        self.heard_s, self.last_heard = now.clock_s, now.time_s
        self.first_heard = self.first_heard or now.time_s

    def sent_frame(self, quality: Fields) -> None:
        self.frames += 1
        if (snr_db := quality.get("snr_db")) is not None:
            self.snr_db = _blend(self.snr_db, snr_db, self.frames, 8)
            self.usual_snr_db = _blend(self.usual_snr_db, snr_db, self.frames, 512)
        if (level_db := quality.get("level_db")) is not None:
            self.level_db = _blend(self.level_db, level_db, self.frames, 8)
        if (margin_db := quality.get("margin_db")) is not None:
            self.margin_db = _blend(self.margin_db, margin_db, self.frames, 8)
        if quality.get("shape") and (self.frames < 4 or not self.frames % 8):
            new = quality["shape"]()
            self.shape_db = [
                round((old + now) / 2, 1) + 0.0 for old, now in zip(self.shape_db or new, new, strict=False)
            ]

    def sent_beacon(self, seq: int, frq: int, now: Moment) -> None:
        if self.beacon_seq is not None:
            frames = (seq - self.beacon_seq) % _SEQUENCE
            # The sequence number wraps every 20 s; the clock says how often.
            frames += _SEQUENCE * max(0, round(((now.clock_s - self.beacon_s) / _MAC_FRAME_S - frames) / _SEQUENCE))
            self.beacons_missed += max(0, (frames >> frq) - 1)
        self.beacons += 1
        self.beacon_seq, self.beacon_s = seq, now.clock_s

    def answered_keepalive(self, now: Moment) -> None:
        if self.keepalive_s is not None:
            if (gap_s := now.clock_s - self.keepalive_s) < _SAME_REPLY_S:
                return
            self.keepalive_gap_s = gap_s
            self.longest_keepalive_gap_s = max(gap_s, self.longest_keepalive_gap_s or 0)
        self.keepalive_s = now.clock_s

    def patience_s(self, least_s: float | None) -> float:
        """How long it may go unheard. The sniffer may well miss one answer, and its own record shows if it misses more."""
        usual_s = 3 * min(self.keepalive_gap_s or 0, 4096)
        if self.keepalive_time_s is None:
            return max(least_s or _UNKNOWN_PATIENCE_S, usual_s)
        return max(least_s or 0, usual_s, 2 * self.keepalive_time_s)

    def describe(self, clock_s: float) -> Fields:
        fade_db = None if self.snr_db is None or self.usual_snr_db is None else self.snr_db - self.usual_snr_db
        return {
            "sid": self.sid,
            "lnid": self.lnid,
            "switch_id": self.switch_id,
            "eui48": self.eui48,
            "serial": self.serial,
            "state": "silent" if self.silent else "active",
            "first_heard": iso_time(self.first_heard),
            "last_heard": iso_time(self.last_heard),
            "quiet_s": round(max(0.0, clock_s - self.heard_s), 1),
            "frames": self.frames,
            "snr_db": _rounded(self.snr_db),
            "snr_trend_db": _rounded(fade_db),
            "level_db": _rounded(self.level_db),
            "margin_db": _rounded(self.margin_db),
            "shape_db": self.shape_db,
            "beacon_loss": share(self.beacons_missed, self.beacons + self.beacons_missed),
            "keepalive_time_s": self.keepalive_time_s,
            "keepalive_gap_s": _rounded(self.keepalive_gap_s),
            "longest_keepalive_gap_s": _rounded(self.longest_keepalive_gap_s),
            "retransmission_rate": share(self.retransmissions, self.segments),
        }
