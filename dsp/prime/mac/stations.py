"""What is remembered of one base node, switch or terminal."""

from dataclasses import dataclass

from gridsniff.dsp.line.stations import HeardStation, Moment, rounded
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.units import share

_MAC_FRAME_S = 276 * 2.24e-3
_SEQUENCE = 32
_UNKNOWN_PATIENCE_S = 900.0
_ASKED_ENOUGH = 6
_SAME_REPLY_S = 3.0  # a keep-alive relayed over several hops is one keep-alive


@dataclass(slots=True)
class Station(HeardStation):
    sid: int | None = None  # with lnid, the address; unknown for a switch known only by its beacons
    lnid: int | None = None
    switch_id: int | None = None
    beacon_level: int | None = None
    eui48: str | None = None
    serial: str | None = None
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
    rxcnt: int | None = None  # in the base node's last keep-alive to it
    ackid: int | None = None  # and in its last data packet
    asked: int = 0  # keep-alives since its last sign of life
    is_restless: bool = False  # it has changed its address before, or may have

    @property
    def address(self) -> str:
        return f"switch:{self.switch_id}" if self.lnid is None else f"{self.sid}:{self.lnid}"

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

    def patience_s(self, least_s: float | None, missed: float) -> float:
        """How long it may show no sign of life. Unless it is heard to be asked, the `missed` share of frames lengthens that."""
        own_s = _UNKNOWN_PATIENCE_S if self.keepalive_time_s is None else 2 * self.keepalive_time_s
        own_s *= 1 if self.asked >= _ASKED_ENOUGH else 1 + 10 * missed
        return max(least_s or 0, own_s, 3 * min(self.keepalive_gap_s or 0, 4096))

    def describe(self, clock_s: float) -> Fields:
        return {
            "sid": self.sid,
            "lnid": self.lnid,
            "switch_id": self.switch_id,
            "eui48": self.eui48,
            "serial": self.serial,
            **self.reception(clock_s),
            "beacon_loss": share(self.beacons_missed, self.beacons + self.beacons_missed),
            "keepalive_time_s": self.keepalive_time_s,
            "keepalive_gap_s": rounded(self.keepalive_gap_s),
            "longest_keepalive_gap_s": rounded(self.longest_keepalive_gap_s),
            "retransmission_rate": share(self.retransmissions, self.segments),
        }
