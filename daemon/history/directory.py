"""Who is at which address on one line, and behind which switch."""

from dataclasses import asdict, dataclass, field

from gridsniff.daemon.history.keepalive import SILENT_AFTER, KeepAlive
from gridsniff.daemon.history.ledger import Ledger
from gridsniff.daemon.history.model import DAY_S, Registration
from gridsniff.daemon.history.reads import Read, Reads
from gridsniff.daemon.signals.observation import BASE
from gridsniff.dsp.stream import Fields

MAX_STATIONS = 20_000
_FORGOTTEN_AFTER_S, _MOVED_FORGOTTEN_AFTER_S = 31 * DAY_S, 3600.0
_MOST_REQUESTS = 4096
_REQUEST_S, _ADMITTED_S = 10.0, 300.0  # within which its first frame at an address follows
_SAME_REGISTRATION_S, _UNCONFIRMED_S = 3.0, 60.0
_AT_ONCE_S, _LATE_FRAME_S = 1.0, 5.0
_MOST_LEVELS = 64


@dataclass(slots=True)
class Station:
    """A registration that may yet go on, with the state of its exchanges."""

    registration: Registration
    keepalive: KeepAlive = field(default_factory=KeepAlive)
    reads: Reads = field(default_factory=Reads)
    ended_s: float = 0.0
    depth: int | None = None  # in a mesh
    routed_s: float = 0.0  # when it last used its parent there
    relayed_s: float = 0.0  # when it last had something to pass on
    mark: str | None = None  # of the last frame on its link

    @classmethod
    def restored(cls, saved: Fields) -> "Station":
        reads = Reads(**saved["reads"])
        reads.present = Read(**present) if (present := saved["reads"]["present"]) else None
        parts: Fields = {
            "registration": Registration(**saved["registration"]),
            "keepalive": KeepAlive(**saved["keepalive"]),
            "reads": reads,
        }
        return cls(**saved | parts)

    def is_silent(self) -> bool:
        return self.registration.unanswered >= 2 * SILENT_AFTER or self.registration.ended is not None


class Directory:
    def __init__(self, ledger: Ledger, saved: Fields | None = None) -> None:
        saved = saved or {"next_id": 1, "stations": [], "switches": [], "requests": {}}
        self._ledger, self.next_id = ledger, saved["next_id"]
        self.by_id = {one["registration"]["id"]: Station.restored(one) for one in saved["stations"]}
        self.at = {(one.registration.subnet, one.registration.address): one for one in self.by_id.values()}
        self._by_eui = {one.registration.eui: one for one in self.by_id.values() if one.registration.eui}
        self._switches = {(subnet, name): self.by_id[holder] for subnet, name, holder in saved["switches"]}
        # By EUI, those that asked to register and have no address yet: subnet, via, first_s, last_s, count, admitted.
        self.requests: dict[str, Fields] = saved["requests"]
        self.closed: list[Registration] = []

    def save(self) -> Fields:
        return {
            "next_id": self.next_id,
            "stations": [asdict(station) for station in self.by_id.values()],
            "switches": [[*key, holder.registration.id] for key, holder in self._switches.items()],
            "requests": self.requests,
        }

    def _close(self, station: Station) -> None:
        one = station.registration
        station.reads.end(one, self._ledger)
        del self.by_id[one.id], self.at[one.subnet, one.address]
        if self._by_eui.get(one.eui or "") is station:
            del self._by_eui[one.eui or ""]
        if self._switches.get((one.subnet, one.switch or "")) is station:
            del self._switches[one.subnet, one.switch or ""]
        one.recent = []
        self.closed.append(one)

    def _open(self, subnet: str, address: str, time_s: float, is_meter: bool = True) -> Station:
        if former := self.at.get((subnet, address)):
            self._close(former)
        if len(self.by_id) >= MAX_STATIONS:
            for oldest in sorted(self.by_id.values(), key=lambda one: one.registration.last_s)[: MAX_STATIONS // 10]:
                self._close(oldest)
        station = Station(Registration(self.next_id, subnet, address, time_s, time_s, is_meter))
        self.by_id[self.next_id] = self.at[subnet, address] = station
        self.next_id += 1
        return station

    def forget(self, time_s: float) -> None:
        """Closes what will not go on. Its registration stays in the history."""
        for station in list(self.by_id.values()):
            one = station.registration
            if time_s - one.last_s > (_MOVED_FORGOTTEN_AFTER_S if one.ended == "moved" else _FORGOTTEN_AFTER_S):
                self._close(station)
        self.requests = {eui: one for eui, one in self.requests.items() if time_s - one["last_s"] < _FORGOTTEN_AFTER_S}

    def knows(self, eui: str | None) -> bool:
        return eui in self._by_eui

    def name(self, station: Station, eui: str, time_s: float) -> None:
        if (former := self._by_eui.get(eui)) and former is not station and not former.registration.ended:
            former.registration.ended, former.ended_s = "moved", time_s
        station.registration.eui, self._by_eui[eui] = eui, station
        self.requests.pop(eui, None)

    def _requester(self, subnet: str, via: str | None, time_s: float, former: Station | None) -> str | None:
        """The EUI of the one meter that has just asked to register here, if the answer to it was missed."""
        fitting = [
            eui
            for eui, request in self.requests.items()
            if request["subnet"] == subnet
            and request["via"] in (None, via)
            and 0 <= time_s - request["last_s"] < (_ADMITTED_S if request["admitted"] else _REQUEST_S)
        ]
        if former and former.registration.eui in fitting:
            return former.registration.eui
        fitting = [eui for eui in fitting if time_s - self.requests[eui]["last_s"] < _AT_ONCE_S] or fitting
        return fitting[0] if len(fitting) == 1 else None

    def find(self, subnet: str, address: str, time_s: float, via: str | None, is_alive: bool) -> Station:
        """The base node may go on asking an address that its meter has left. But life there is a new registration's."""
        station = self.at.get((subnet, address))
        if station is None or (is_alive and station.registration.ended and time_s - station.ended_s > _LATE_FRAME_S):
            former, station = station, self._open(subnet, address, time_s, address != BASE)
            if self.requests and address != BASE and (eui := self._requester(subnet, via, time_s, former)):
                self.name(station, eui, time_s)
                station.registration.was_heard_joining = True
            self.route(station, via, time_s)
        return station

    def register(self, subnet: str, address: str, time_s: float, via: str | None, eui: str) -> Station:
        if (station := self.at.get((subnet, address))) and not (one := station.registration).ended:
            is_same = time_s - one.since_s < (_SAME_REGISTRATION_S if one.tries or one.polls else _UNCONFIRMED_S)
            if is_same and one.eui in (None, eui):
                self.name(station, eui, time_s)
                one.was_heard_joining = True
                return station
        station = self._open(subnet, address, time_s)
        station.registration.was_heard_joining = True
        self.name(station, eui, time_s)
        self.route(station, via, time_s)
        return station

    def request(self, subnet: str, time_s: float, values: Fields) -> None:
        eui, admitted = values["eui"], values.get("admitted", False)
        before = self.requests.pop(eui, None) or {"first_s": time_s, "last_s": 0.0, "count": 0, "admitted": False}
        self.requests[eui] = {
            "subnet": subnet,
            "via": values.get("via"),
            "first_s": before["first_s"],
            "last_s": time_s,
            "count": before["count"] + (time_s - before["last_s"] > _SAME_REGISTRATION_S),
            "admitted": admitted,
        }
        if admitted and (former := self._by_eui.get(eui)) and time_s - former.registration.since_s > _LATE_FRAME_S:
            former.registration.ended, former.ended_s = "moved", time_s - _LATE_FRAME_S
        if len(self.requests) > _MOST_REQUESTS:
            del self.requests[next(iter(self.requests))]

    def promote(self, station: Station, switch: str) -> None:
        one = station.registration
        if one.switch != switch and self._switches.get((one.subnet, one.switch or "")) is station:
            del self._switches[one.subnet, one.switch or ""]
        one.switch, self._switches[one.subnet, switch] = switch, station

    def switch(self, subnet: str, name: str, time_s: float) -> Station:
        """The holder of a switch id. Once that is silent, life under the id is another's, whose promotion was missed."""
        holder = self._switches.get((subnet, name))
        if holder is None or holder.is_silent():
            holder = self._open(subnet, f"switch:{name}", time_s, is_meter=False)
            self.promote(holder, name)
        return holder

    def route(self, station: Station, via: str | None, time_s: float) -> None:
        one = station.registration
        one.via = via
        if via and (holder := self._switches.get((one.subnet, via))) is not station:
            one.parent = (holder or self.switch(one.subnet, via, time_s)).registration.id

    def level(self, station: Station) -> int | None:
        """How many switches lie between it and the base node, if all of them are known."""
        one = station.registration
        for level in range(_MOST_LEVELS):
            if one.via == BASE:
                return level
            if (holder := self._switches.get((one.subnet, one.via or BASE))) is None:
                break
            one = holder.registration
        return None

    def lives(self, station: Station, time_s: float) -> None:
        """Its traffic went through each switch on its way, so those live too."""
        one = station.registration
        if not one.via or one.parent is None or station.depth is not None:
            return
        for _ in range(_MOST_LEVELS):
            if (holder := self._switches.get((one.subnet, one.via))) and (holder.registration.alive_s or 0) >= time_s:
                return
            if (
                holder
                and holder.is_silent()
                and time_s <= max(holder.ended_s, holder.registration.asked_s or 0) + _LATE_FRAME_S
            ):
                return
            holder = self.switch(one.subnet, one.via, time_s)
            one.parent, one = holder.registration.id, holder.registration
            holder.keepalive.lives(one, time_s, self._ledger)
            one.last_s = max(one.last_s, time_s)
            if not one.via:
                return
