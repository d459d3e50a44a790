"""Follows one line's observations in the order of time. It can stop at any whole hour, and go on later from its saved state."""

from collections.abc import Callable

from gridsniff.daemon.history.condition import Condition
from gridsniff.daemon.history.directory import Directory, Station
from gridsniff.daemon.history.exposure import Exposure
from gridsniff.daemon.history.ledger import Ledger
from gridsniff.daemon.history.mesh import Mesh
from gridsniff.daemon.history.model import HOUR_S, Count, Episode, LineCount, Registration
from gridsniff.daemon.history.reads import IDLE_S
from gridsniff.daemon.signals.observation import BASE, Observation
from gridsniff.dsp.stream import Fields

RECENT_FRAMES = 12
_EVENTS_AN_HOUR = 300
_MOST_SUBNETS = 256
_SECURITY = frozenset(("exposes", "counter", "mac_counter"))
_QUALITY = (("snr_db", Count.snr_frames), ("level_db", Count.level_frames), ("margin_db", Count.margin_frames))


class Tracker:
    def __init__(self, ledger: Ledger, saved: Fields | None = None) -> None:
        saved = saved or {}
        self.ledger = ledger
        self.directory = Directory(ledger, saved.get("directory"))
        self.condition = Condition(ledger, saved.get("condition"))
        self._exposure = Exposure(self.directory, saved.get("exposure"))
        self.subnet_names: dict[str, str] = saved.get("subnet_names", {})
        self._repeats_show: bool = saved.get("repeats_show", False)  # a keep-alive that fails is sent again
        self._hour_end_s: float | None = saved.get("hour_end_s")
        self._mesh, self._hearing, self._events = Mesh(self.directory, ledger), self.condition.hearing, 0
        self._handlers: dict[str, Callable[[Observation], Station | None]] = {
            "beacon": self._beacon,
            "keepalive": self._keepalive,
            "answer": self._answer,
            "request": self._request,
            "registration": self._registration,
            "release": self._release,
            "control": self._control,
            "data": self._data,
            "hop": lambda seen: self._mesh.hop(seen, self._hearing.heard_from_s),
            "ack": lambda seen: self._mesh.ack(seen, self._hearing.heard_from_s),
            "identity": self._identity,
            "metrics": lambda seen: self.condition.take_metrics(seen.time_s, seen.values),
            "interferer": lambda seen: self.condition.noise.change(seen.time_s, seen.values, ledger),
            "event": self._event,
        }

    def save(self) -> Fields:
        return {
            "directory": self.directory.save(),
            "condition": self.condition.save(),
            "exposure": self._exposure.save(),
            "subnet_names": self.subnet_names,
            "repeats_show": self._repeats_show,
            "hour_end_s": self._hour_end_s,
        }

    def _find(self, seen: Observation, is_alive: bool) -> Station:
        station = self.directory.find(seen.subnet, seen.address, seen.time_s, seen.values["via"], is_alive)
        station.registration.last_s = seen.time_s
        return station

    def _lives(self, station: Station, time_s: float) -> None:
        station.keepalive.lives(station.registration, time_s, self.ledger)
        self.directory.lives(station, time_s)

    def _name_subnet(self, seen: Observation) -> None:
        if "name" in seen.values and len(self.subnet_names) < _MOST_SUBNETS:
            self.subnet_names.setdefault(seen.subnet, seen.values["name"])

    def _beacon(self, seen: Observation) -> None:
        time_s, _, subnet, _, values = seen
        if subnet not in self.subnet_names:
            self._name_subnet(seen)
        if values["switch"] == BASE:
            station = self.directory.find(subnet, BASE, time_s, None, True)
            self._hearing.hear_beacon(subnet, time_s, values, self.ledger.line_at(time_s).counts)
            self._exposure.hear_beacon(seen)
        else:
            station = self.directory.switch(subnet, values["switch"], time_s)
        station.registration.last_s = time_s
        station.registration.beacons += 1
        station.keepalive.lives(station.registration, time_s, self.ledger)

    def _keepalive(self, seen: Observation) -> Station:
        values, station = seen.values, self._find(seen, False)
        one, before = station.registration, station.keepalive.rxcnt
        if one.ended and before is not None and values.get("rxcnt", before) != before:
            self._follow_ended(seen, station)
            station = self._find(seen, False)
            one = station.registration
        alive_s, unanswered = one.alive_s, one.unanswered
        station.keepalive.polled(one, seen.time_s, values, self.ledger, self._hearing.heard_from_s, self._repeats_show)
        self._repeats_show |= one.unanswered > unanswered
        if one.alive_s is not None and one.alive_s != alive_s:
            self.directory.lives(station, one.alive_s)
        return station

    def _follow_ended(self, seen: Observation, station: Station) -> None:
        """RXCNT moves at an address that its meter had left: if the answer came after that, another has the address."""
        if (station.keepalive.poll_s or 0) > station.ended_s:
            self._find(seen, True)

    def _answer(self, seen: Observation) -> Station:
        values, station = seen.values, self._find(seen, True)
        one = station.registration
        one.answers += station.keepalive.is_open
        station.keepalive.answered(one, seen.time_s, values.get("repeats", 0), self.ledger, self._hearing.heard_from_s)
        self.directory.lives(station, seen.time_s)
        if values.get("switch"):
            self.directory.promote(station, values["switch"])
        return station

    def _request(self, seen: Observation) -> Station | None:
        """In a mesh, a known station that sends a request is passing on another's."""
        eui, known = seen.values["eui"], self.directory.at.get((seen.subnet, seen.address))
        if seen.address and eui not in self.directory.requests and (known is None or known.registration.eui == eui):
            return self._registration(seen)
        self.directory.request(seen.subnet, seen.time_s, seen.values)
        return None

    def _registration(self, seen: Observation) -> Station:
        station = self.directory.register(
            seen.subnet, seen.address, seen.time_s, seen.values.get("via"), seen.values["eui"]
        )
        station.registration.last_s = seen.time_s
        self._lives(station, seen.time_s)  # the base node's response follows from its request
        return station

    def _release(self, seen: Observation) -> Station | None:
        if (station := self.directory.at.get((seen.subnet, seen.address))) is None:
            return None
        one = station.registration
        if one.eui is None:
            one.eui = seen.values["eui"]
        if one.ended is None and one.eui == seen.values["eui"]:
            if "up" in seen.values:
                self._lives(station, seen.time_s)
            one.ended, one.last_s, station.ended_s = "released", seen.time_s, seen.time_s
        return station

    def _control(self, seen: Observation) -> Station:
        values = seen.values
        station = self._find(seen, "up" in values)
        if "serial" in values and station.registration.serial not in (None, values["serial"]):
            station.registration.ended, station.ended_s = "moved", 0.0  # another has its address now
            station = self._find(seen, True)
        one = station.registration
        if "up" in values:
            self._lives(station, seen.time_s)
        if "opens" in values:  # packet ids start again
            station.reads.end(one, self.ledger)
            station.reads.down_pktid = station.reads.up_pktid = None
            one.serial = values.get("serial", one.serial)
        if values.get("switch"):
            self.directory.promote(station, values["switch"])
        return station

    def _data(self, seen: Observation) -> Station:
        time_s, values = seen.time_s, seen.values
        station = self._find(seen, "up" in values)
        one, reads = station.registration, station.reads
        if "role" in values and "pktid" in values:
            counts = self.ledger.counts(one.id, time_s)
            is_new = values["pktid"] != (reads.up_pktid if "up" in values else reads.down_pktid)
            counts[Count.segments] += is_new or "is_repeat" in values
            counts[Count.resent] += "is_repeat" in values and one.unanswered < 2
        if "up" in values:
            reads.sent_up(one, time_s, values, self.ledger)
            self._lives(station, time_s)
        elif reads.sent_down(one, time_s, values, self.ledger) and not one.ended:
            self._lives(station, time_s)
        return station

    def _identity(self, seen: Observation) -> None:
        """A node remembers registrations from before this history began. Nothing here is a sign of life."""
        station = self.directory.at.get((seen.subnet, seen.address))
        if station is None and not self.directory.knows(seen.values.get("eui")):
            station = self.directory.find(seen.subnet, seen.address, seen.time_s, seen.values.get("via"), False)
            self._name_subnet(seen)
        if station and "phase_deg" in seen.values:
            station.registration.phase_deg = seen.values["phase_deg"]
        if station and (one := station.registration).is_meter and not one.ended and not one.was_heard_joining:
            one.eui, one.serial = one.eui or seen.values.get("eui"), one.serial or seen.values.get("serial")
            if one.switch is None and "switch" in seen.values:
                self.directory.promote(station, seen.values["switch"])

    def _event(self, seen: Observation) -> None:
        self._events += seen.values["name"].startswith("node_")  # these come by the hundred when a subnet forms
        if self._events <= _EVENTS_AN_HOUR or not seen.values["name"].startswith("node_"):
            self.ledger.episodes.append(Episode("event", seen.time_s, seen.time_s, None, seen.values))

    def _count_frame(self, seen: Observation, station: Station | None) -> None:
        time_s, values = seen.time_s, seen.values
        counts = self.ledger.line_at(time_s).counts
        counts[LineCount.frames] += 1
        if "air_s" in values:
            counts[LineCount.air_s] += values["air_s"]
        else:
            counts[LineCount.guessed_s] += values["guessed_ms"] / 1000
        if self.condition.noise.unit is None and "unit" in values:
            self.condition.noise.unit = values["unit"]
        if values.get("is_bad"):
            counts[LineCount.bad] += 1
        if "by" in values:
            sender = self.directory.at.get((seen.subnet, values["by"]))
        else:  # the node may have missed a promotion that is known here
            sender = station if station and "up" in values and values["hop"] == self.directory.level(station) else None
        if sender:
            counts = self.ledger.counts(sender.registration.id, time_s)
            counts[Count.frames] += 1
            for name, column in _QUALITY:
                if name in values:
                    counts[column] += 1
                    counts[column + 1] += values[name]

    def advance(self, time_s: float) -> None:
        """Does the chores of each new hour."""
        if self._hour_end_s is not None and time_s >= self._hour_end_s:
            for station in self.directory.by_id.values():
                if (read := station.reads.present) and read.is_settled and self._hour_end_s - read.last_s > IDLE_S:
                    station.reads.end(station.registration, self.ledger)
            self.directory.forget(self._hour_end_s)
            self.ledger.episodes += self._exposure.take_episodes()
        self._hour_end_s, self._events = (time_s // HOUR_S + 1) * HOUR_S, 0

    def take(self, seen: Observation) -> None:
        if self._hour_end_s is None or seen.time_s >= self._hour_end_s:
            self.advance(seen.time_s)
        if is_frame := "guessed_ms" in seen.values or "air_s" in seen.values:
            self._hearing.hear(seen.time_s, self.ledger)
        if station := handler(seen) if (handler := self._handlers.get(seen.kind)) else None:
            (recent := station.registration.recent).append(seen)
            del recent[:-RECENT_FRAMES]
        if not _SECURITY.isdisjoint(seen.values):
            self._exposure.hear(seen, station)
        if is_frame:
            self._count_frame(seen, station)

    def finish(self, time_s: float) -> list[Registration]:
        """Counts what is still open as it stands then, and gives every registration. It cannot go on afterwards."""
        for station in self.directory.by_id.values():
            one = station.registration
            station.reads.end(one, self.ledger)
            one.unheard += station.keepalive.is_open and one.asked_s is not None
        self.ledger.episodes += self.condition.open_episodes(time_s) + self._exposure.take_episodes()
        return [*self.directory.closed, *(station.registration for station in self.directory.by_id.values())]
