"""The stations of each PAN and who talks to whom, from the frames that verify."""

from collections import deque
from dataclasses import asdict, dataclass, field

from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.errors import InputError, require_version
from gridsniff.dsp.g3.mac.frames import BROADCAST, COORDINATOR
from gridsniff.dsp.g3.mac.phases import STEPS, PhaseFinder, Timing
from gridsniff.dsp.line.clock import BlindSpells
from gridsniff.dsp.line.stations import HeardStation, Moment
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.units import share

STATE_VERSION = 1
MAX_PANS, MAX_STATIONS, MAX_LINKS = 8, 4096, 8192
_CHECK_EVERY_S = 60.0


@dataclass(slots=True)
class Link:
    frames: int = 0
    asked: int = 0  # for an acknowledgement
    acks: int = 0
    nacks: int = 0


@dataclass
class Pan:
    stations: BoundedDict[str, HeardStation] = field(default_factory=lambda: BoundedDict(MAX_STATIONS))
    links: BoundedDict[tuple[str, str], Link] = field(default_factory=lambda: BoundedDict(MAX_LINKS))
    phases: PhaseFinder = field(default_factory=PhaseFinder)

    def places(self) -> dict[str, tuple[str | None, int]]:
        """Each station's parent and hops on the shortest way to the coordinator; the busiest link wins a tie."""
        neighbours: dict[str, list[str]] = {}
        for ends, _ in sorted(self.links.items(), key=lambda item: -item[1].frames):
            for one, other in (ends, ends[::-1]):
                neighbours.setdefault(one, []).append(other)
        places: dict[str, tuple[str | None, int]] = {COORDINATOR: (None, 0)}
        waiting = deque(places)
        while waiting:
            for other in neighbours.get(parent := waiting.popleft(), ()):
                if other not in places and other in self.stations:
                    places[other] = parent, places[parent][1] + 1
                    waiting.append(other)
        return places

    def describe(self, clock_s: float) -> Fields:
        places, nodes = self.places(), []
        for address, station in sorted(self.stations.items()):
            parent, level = places.get(address, (None, None))
            role = "base" if address == COORDINATOR else "terminal"
            nodes.append(
                {
                    "address": address,
                    "role": role,
                    "parent": parent,
                    "level": level,
                    "phase_deg": self.phases.phase_of(address),
                    **station.reception(clock_s),
                }
            )
        links = [
            {"from": ends[0], "to": ends[1], **asdict(link), "delivery": share(link.acks, link.asked)}
            for ends, link in sorted(self.links.items(), key=lambda item: item[0])
        ]
        return {"nodes": nodes, "links": links}


class Topology:
    def __init__(self, silence_s: float) -> None:
        self._silence_s = silence_s
        self._pans: BoundedDict[str, Pan] = BoundedDict(MAX_PANS)
        self._clock_s = self._checked_s = self._restored_s = 0.0
        self._blind_spells = BlindSpells()
        self.events: list[Fields] = []

    def _pan(self, name: str) -> Pan:
        return self._pans.use(name, Pan)

    def _station(self, name: str, address: str) -> HeardStation:
        stations = self._pan(name).stations
        if address not in stations:
            stations[address] = HeardStation(heard_s=self._clock_s)
            self.events.append({"event": "node_found", "subnet": name, "address": address})
        stations.move_to_end(address)
        return stations[address]

    def advance(self, listened_s: float) -> None:
        self._clock_s = max(self._clock_s, self._restored_s + listened_s)
        if self._clock_s - self._checked_s < _CHECK_EVERY_S or self._blind_spells.is_blind(self._clock_s):
            return
        self._checked_s = self._clock_s
        for name, pan in self._pans.items():
            for address, station in pan.stations.items():
                if (
                    station.frames
                    and not station.silent
                    and (quiet_s := self._clock_s - station.heard_s) > self._silence_s
                ):
                    station.silent = True
                    self.events.append(
                        {"event": "node_silent", "subnet": name, "address": address, "quiet_s": round(quiet_s, 1)}
                    )

    def hear(self, name: str, sender: str, quality: Fields, time_s: float | None) -> None:
        if blind_s := self._blind_spells.hear(self._clock_s):
            for other in (one for pan in self._pans.values() for one in pan.stations.values()):
                other.heard_s += blind_s
        station = self._station(name, sender)
        if station.silent:
            station.silent = False
            self.events.append({"event": "node_returned", "subnet": name, "address": sender})
        station.is_alive(Moment(self._clock_s, time_s))
        station.sent_frame(quality, quality.get("shape"))

    def _tell_phases(self, name: str, addresses: list[str]) -> None:
        pan = self._pans[name]
        for address in addresses:
            self.events.append(
                {"event": "phase_found", "subnet": name, "address": address, "phase_deg": pan.phases.phase_of(address)}
            )
        for address in pan.phases.votes.keys() - pan.stations.keys() if len(pan.phases.votes) > MAX_STATIONS else ():
            del pan.phases.votes[address]

    def hear_timing(self, name: str, timing: Timing) -> None:
        self._tell_phases(name, self._pans[name].phases.add(timing))

    def settle_phases(self, offset_s: float) -> None:
        for name, pan in self._pans.items():
            self._tell_phases(name, pan.phases.settle(offset_s))

    def link(self, name: str, source: str, destination: str | None) -> Link | None:
        if destination in (None, BROADCAST):
            return None
        assert destination
        self._station(name, destination)
        return self._pans[name].links.use((source, destination), Link)

    def margins_db(self) -> list[float]:
        meters = (one for pan in self._pans.values() for address, one in pan.stations.items() if address != COORDINATOR)
        return [one.margin_db for one in meters if one.margin_db is not None and not one.silent]

    def describe(self) -> Fields:
        pans = sorted(self._pans.items(), key=lambda item: item[0])
        return {
            "subnets": [
                {"subnet": name, "sna": None, "version": None, **pan.describe(self._clock_s)} for name, pan in pans
            ]
        }

    def clear(self) -> None:
        self._pans.clear()

    def save(self) -> Fields:
        pans = {
            name: {
                "stations": {address: asdict(station) for address, station in pan.stations.items()},
                "links": [[*ends, asdict(link)] for ends, link in pan.links.items()],
                "phase_votes": pan.phases.votes,
            }
            for name, pan in self._pans.items()
        }
        return {"version": STATE_VERSION, "clock_s": self._clock_s, "pans": pans}

    def restore(self, state: Fields) -> None:
        try:
            require_version(state["version"], STATE_VERSION)
            for name, saved in state["pans"].items():
                stations = BoundedDict(
                    MAX_STATIONS, ((address, HeardStation(**own)) for address, own in saved["stations"].items())
                )
                self._pans[name] = Pan(
                    stations,
                    BoundedDict(MAX_LINKS, (((one, other), Link(**own)) for one, other, own in saved["links"])),
                )
                for address, votes in saved.get("phase_votes", {}).items():
                    self._pans[name].phases.votes[address] = [float(votes[step]) for step in range(STEPS + 1)]
            self._clock_s = self._checked_s = self._restored_s = float(state["clock_s"])
        except (AttributeError, LookupError, TypeError, ValueError) as fault:
            raise InputError(f"the saved topology cannot be read: {fault}") from fault
