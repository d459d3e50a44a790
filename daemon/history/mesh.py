"""Makes sense of a mesh's hops, where a frame names only its sender and its receiver.

The end that is nearer the coordinator is the parent. A frame from parent to child serves as a keep-alive, and its ACK as the
answer. Where the payload is ciphered, data counts as a read of the child unless the child passes it on.
"""

from gridsniff.daemon.history.directory import Directory, Station
from gridsniff.daemon.history.keepalive import count_tries
from gridsniff.daemon.history.ledger import Ledger
from gridsniff.daemon.history.model import Episode
from gridsniff.daemon.signals.observation import BASE, Observation

_SAME_FRAME_S = 30.0
_PASSED_ON_S = 3.0
_ROUTE_STALE_S = 3600.0


class Mesh:
    def __init__(self, directory: Directory, ledger: Ledger) -> None:
        self._directory, self._ledger = directory, ledger

    def _station(self, seen: Observation, address: str, is_alive: bool) -> Station:
        station = self._directory.find(seen.subnet, address, seen.time_s, None, is_alive)
        station.registration.last_s = seen.time_s
        if address == BASE:
            station.depth = 0
        return station

    def _adopt(self, child: Station, parent: Station, time_s: float) -> None:
        one, other = child.registration, parent.registration
        if one.via not in (None, other.address):
            self._ledger.episodes.append(
                Episode("route", time_s, time_s, one.id, {"from": one.via, "to": other.address})
            )
        one.via, one.parent, child.routed_s = other.address, other.id if other.is_meter else None, time_s
        child.depth = (parent.depth or 0) + 1
        if other.is_meter:
            other.switch = other.address

    def _child(self, one: Station, other: Station, time_s: float) -> Station | None:
        """Which end of a hop is the farther from the coordinator, if that can be told."""
        for child, parent in ((one, other), (other, one)):
            if child.registration.via == parent.registration.address and parent.depth is not None:
                self._adopt(child, parent, time_s)
                return child
        near, far = sorted((one, other), key=lambda end: (end.depth is None, end.depth or 0, -end.routed_s))
        if near.depth is None or far.depth == 0:
            return None
        if far.depth is None or far.depth > near.depth or time_s - far.routed_s > _ROUTE_STALE_S or far.is_silent():
            self._adopt(far, near, time_s)
            return far
        return None

    def _follow_read(self, seen: Observation, sender: Station, receiver: Station, child: Station) -> None:
        time_s, values = seen.time_s, seen.values
        if "final" in values:  # its mesh header is in the clear
            if values["origin"] == BASE and values["to"] == values["final"]:
                receiver.reads.sent_down(receiver.registration, time_s, values, self._ledger)
            elif values["final"] == BASE:
                meter = self._station(seen, values["origin"], True)
                meter.keepalive.lives(meter.registration, time_s, self._ledger)
                meter.reads.sent_up(meter.registration, time_s, values, self._ledger)
        elif child is receiver:
            if (read := sender.reads.present) and not read.is_settled and time_s - read.last_s < _PASSED_ON_S:
                sender.reads.present = None
            sender.relayed_s = time_s
            receiver.reads.sent_down(receiver.registration, time_s, values, self._ledger)
        else:
            if time_s - sender.relayed_s > _PASSED_ON_S:
                sender.reads.sent_up(sender.registration, time_s, values, self._ledger)
            receiver.relayed_s = time_s

    def hop(self, seen: Observation, heard_from_s: float) -> Station:
        """Returns the station that it mostly concerns."""
        time_s, values = seen.time_s, seen.values
        sender = self._station(seen, seen.address, True)
        sender.keepalive.lives(sender.registration, time_s, self._ledger)
        if values.get("to", seen.address) == seen.address:
            return sender
        receiver = self._station(seen, values["to"], False)
        if (child := self._child(sender, receiver, time_s)) is None:
            return sender
        one, mark = child.registration, f"{seen.address} {values['mark']}"
        is_repeat = mark == child.mark and time_s - max(child.keepalive.poll_s or 0, one.alive_s or 0) < _SAME_FRAME_S
        child.mark = mark
        if values["wants_ack"] and child is receiver:
            child.keepalive.polled(one, time_s, {"is_repeat": is_repeat}, self._ledger, heard_from_s, True)
        elif values["wants_ack"]:
            count_tries(one, self._ledger.counts(one.id, time_s), 1, is_repeat)
        if "role" in values and not is_repeat:
            self._follow_read(seen, sender, receiver, child)
        elif is_repeat and child is receiver and child.reads.present:
            child.reads.present.resent += 1
        return child

    def ack(self, seen: Observation, heard_from_s: float) -> Station:
        sender = self._station(seen, seen.address, True)
        if sender.registration.via == seen.values["to"]:
            sender.registration.answers += sender.keepalive.is_open
            sender.keepalive.answered(sender.registration, seen.time_s, 0, self._ledger, heard_from_s)
            if sender.reads.present:
                sender.reads.present.resent = 0
        else:
            sender.keepalive.lives(sender.registration, seen.time_s, self._ledger)
        return sender
