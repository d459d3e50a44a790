"""The tree of one subnet, built from the frames that verify.

A packet's SID and LNID name the node at the far end of its path, whoever is sending it now. The generic header's
LEVEL names the hop. The sender follows from the two, once the switches on the path are known.
"""

from collections import OrderedDict
from collections.abc import Callable

from gridsniff.dsp.line.stations import Moment
from gridsniff.dsp.prime.mac.layouts import KEEPALIVE_S, NO_SWITCH, UNREGISTERED_LNID, V13
from gridsniff.dsp.prime.mac.stations import Station
from gridsniff.dsp.stream import Fields

MAX_NODES = 4096
_MULTICAST_LNID = UNREGISTERED_LNID - 1
_ALL_FOUND_S = 900.0  # a node that is found later has probably just registered
_FEW_BEACONS = 20
_FORGET_AFTER_S = 7 * 86400.0


class Subnet:
    def __init__(
        self, name: str, report: Callable[[str, Fields], None], identified: Callable[[Station], None], clock_s: float
    ) -> None:
        """`identified` is told of each node whose EUI or serial has just been heard."""
        self.name, self._first_s, self._identified = name, clock_s, identified
        self.arrived_s = 0.0  # when a node last joined, or was found
        self.version: str | None = None
        self.base = Station(sid=0, lnid=0, switch_id=0, heard_s=clock_s)
        self.nodes: OrderedDict[tuple[int, int], Station] = OrderedDict()
        self.switches = {0: self.base}
        self._by_eui: dict[str, Station] = {}
        self._routes: dict[int, tuple[list[Station], int | None]] = {}  # path and level by SID, until a switch changes
        self._report = report
        self._version_is_sure = False  # a 1.4 subnet may carry 1.3.6 packets, so its beacons have the last word
        self._being_demoted: set[str] = set()

    def stations(self) -> list[Station]:
        return [self.base, *self.nodes.values(), *(switch for switch in self.switches.values() if switch.lnid is None)]

    def restore(self, station: Station) -> None:
        if station.switch_id == 0:
            self.base = station
        elif station.sid is not None and station.lnid is not None:
            self.nodes[station.sid, station.lnid] = station
        if station.switch_id is not None:
            self._set_switch(station.switch_id, station)
        if station.eui48:
            self._by_eui[station.eui48] = station

    def _set_switch(self, sid: int, station: Station) -> None:
        self.switches[sid] = station
        self._routes.clear()

    def _path(self, sid: int) -> list[Station]:
        """The switches from `sid` towards the base node, as far as they are known."""
        path: list[Station] = []
        switches, step = self.switches, self.switches.get(sid)
        while step and len(path) < len(switches):  # a saved tree may have a loop
            path.append(step)
            step = None if step is self.base or step.sid is None else switches.get(step.sid)
        return path

    def _level_under(self, path: list[Station]) -> int | None:
        if path and path[-1] is self.base:
            return len(path) - 1
        return next((s.beacon_level + hops for hops, s in enumerate(path) if s.beacon_level is not None), None)

    def _sender(self, sid: int, node: Station | None, hop: int, downlink: bool) -> Station | None:
        if downlink and hop == 0:
            return self.base
        if sid not in self._routes:
            self._routes[sid] = (path := self._path(sid)), self._level_under(path)
        path, level = self._routes[sid]
        if level is None or hop > level:
            return None
        hops_from_node = level - hop + downlink
        return node if not hops_from_node else path[hops_from_node - 1] if hops_from_node <= len(path) else None

    def _event(self, name: str, station: Station, **details: object) -> None:
        self._report(name, {"address": station.address, "eui48": station.eui48, "serial": station.serial, **details})

    def _alive(self, station: Station, now: Moment) -> None:
        station.is_alive(now)
        station.asked = 0
        if station.silent:
            station.silent = False
            self._event("node_returned", station)

    def _alive_with_its_path(self, node: Station, now: Moment) -> None:
        self._alive(node, now)
        for switch in self._path(node.sid) if node.sid else ():
            if not switch.silent:  # or its id may be another's by now
                self._alive(switch, now)

    def _base_has_heard(self, node: Station, packet: Fields, hop: int) -> bool:
        """Whether a downlink packet shows that the node has answered, which the sniffer itself may never hear."""
        kind, fields = packet["type"], packet.get("fields") or {}
        if kind == "ALV" and "rxcnt" in fields:
            before, node.rxcnt = node.rxcnt, fields["rxcnt"]
            node.asked += not hop
            return before not in (None, node.rxcnt)
        if kind == "ALV":
            node.asked += not hop
            return fields.get("r") == 0
        if "ackid" in packet.get("arq", ()):
            before, node.ackid = node.ackid, packet["arq"]["ackid"]
            return before not in (None, node.ackid)
        return bool(kind == "REG")

    def _switch(self, sid: int, now: Moment) -> Station:
        if sid not in self.switches:
            self._set_switch(sid, Station(switch_id=sid, heard_s=now.clock_s))
        return self.switches[sid]

    def _add(self, sid: int, lnid: int, now: Moment) -> Station:
        if len(self.nodes) >= MAX_NODES:
            self._remove(next(iter(self.nodes.values())), "forgotten")
        self._switch(sid, now)
        node = self.nodes[sid, lnid] = Station(sid, lnid, heard_s=now.clock_s)
        return node

    def _remove(self, node: Station, reason: str) -> None:
        if self.nodes.pop((node.sid or 0, node.lnid or 0), None) is None:
            return
        self._by_eui.pop(node.eui48 or "", None)
        self._being_demoted.discard(node.address)
        self._event("node_left", node, reason=reason)
        self._close_switch(node)

    def _close_switch(self, node: Station) -> None:
        sid, node.switch_id, node.beacon_level, node.beacon_seq = node.switch_id, None, None, None
        if sid is not None and self.switches.pop(sid, None) is not None:
            self._routes.clear()
            orphans = [child for child in self.nodes.values() if child.sid == sid]
            for child in orphans:
                self._remove(child, "switch_lost")

    def _promote(self, node: Station, sid: int) -> None:
        if sid in (0, NO_SWITCH, node.switch_id) or any(s.switch_id == sid for s in self._path(node.sid or 0)):
            return
        self._close_switch(node)
        holder = self.switches.get(sid)
        if holder and holder.lnid is not None:
            self._demote(holder)
        elif holder:
            node.beacon_level, node.beacons, node.beacons_missed = (
                holder.beacon_level,
                holder.beacons,
                holder.beacons_missed,
            )
        node.switch_id = sid
        self._set_switch(sid, node)
        self._event("node_promoted", node, switch_id=sid)

    def _demote(self, node: Station) -> None:
        if node.switch_id is not None:
            self._event("node_demoted", node, switch_id=node.switch_id)
            self._close_switch(node)

    def _register(self, sid: int, lnid: int, reg: Fields, now: Moment) -> Station | None:
        node = self.nodes.get((sid, lnid))
        if reg["n"]:
            if node:
                self._remove(node, "unregistered")
            return None
        if node and node.eui48 == reg["eui48"]:
            return node
        if node and node.eui48:
            self._remove(node, "replaced")
        former = self._by_eui.get(reg["eui48"])
        if former:
            self._remove(former, "moved")
        node = self.nodes.get((sid, lnid)) or self._add(sid, lnid, now)
        node.eui48, node.serial = reg["eui48"], node.serial or (former.serial if former else None)
        self._by_eui[reg["eui48"]], node.is_restless = node, node.is_restless or former is not None
        self.arrived_s = now.clock_s
        self._identified(node)
        self._event("node_joined", node)
        return node

    def _follow_promotion(self, node: Station, pro: Fields, uplink: bool) -> None:
        if "ack" not in pro:  # 1.3.6
            if pro["n"] and pro["nsid"] == node.switch_id:
                self._demote(node)
            elif not pro["n"] and uplink:
                self._promote(node, pro["nsid"])
        elif pro["ack"]:
            if not pro["n"] and node.address not in self._being_demoted:  # a demotion is accepted in the same words
                self._promote(node, pro["nsid"])
        elif pro["n"]:
            self._being_demoted.add(node.address)
            self._demote(node)
        else:
            self._being_demoted.discard(node.address)

    def _follow(self, packet: Fields, node: Station | None, mac: Fields, now: Moment) -> Station | None:
        """Apply one packet. `node` has its address so far. Returns the node that it concerns."""
        sid, lnid, kind, fields = packet["sid"], packet["lnid"], packet["type"], packet.get("fields")
        uplink = mac["direction"] == "up"
        if lnid >= _MULTICAST_LNID or not (sid or lnid):
            return None
        if kind == "REG" and fields:
            node = self._register(sid, lnid, fields, now)
        elif node is None and not (fields and fields.get("n")):
            node = self._add(sid, lnid, now)
            self._event("node_found", node)
            self.arrived_s, node.is_restless = now.clock_s, now.clock_s - self._first_s > _ALL_FOUND_S
        if node is None:
            return None
        self.nodes.move_to_end((sid, lnid))
        is_switchs_ack = kind == "ALV" and fields and fields.get("r") == 0
        if (uplink and not is_switchs_ack) or (not uplink and self._base_has_heard(node, packet, mac["level"])):
            self._alive_with_its_path(node, now)
        if kind == "ALV" and uplink and (fields.get("r", 1) if fields else packet.get("encrypted")):
            node.answered_keepalive(now)
        if not fields:
            return node
        # The base node sets the time; a meter's own zero may be only an empty field.
        if kind in ("REG", "ALV") and "time" in fields and (not uplink or (kind == "ALV" and fields["time"])):
            node.keepalive_time_s = KEEPALIVE_S[V13 if "ssid" in fields else mac["version"] or V13][fields["time"]]
        if kind == "CON" and "serial" in fields:
            is_news, node.serial = node.serial != fields["serial"], fields["serial"]
            if is_news:
                self._identified(node)
        elif kind == "PRO":
            self._follow_promotion(node, fields, uplink)
        elif kind == "ALV" and uplink and "ssid" in fields:  # the reply names the node's own switch id, if it has one
            self._demote(node) if fields["ssid"] == NO_SWITCH else self._promote(node, fields["ssid"])
        return node

    def hear(self, mac: Fields, now: Moment) -> Station | None:
        """Apply a beacon or a generic PDU. Returns the station that sent it, where that can be told."""
        is_beacon = mac["type"] == "beacon"
        if is_beacon or not self._version_is_sure:
            self.version, self._version_is_sure = mac["version"] or self.version, is_beacon
        sender: Station | None = None
        if is_beacon:
            sender = self._switch(mac["sid"], now)
            if sender.beacon_level != mac["level"]:
                sender.beacon_level = mac["level"]
                self._routes.clear()
            sender.sent_beacon(mac["fields"]["seq"], mac["fields"]["frq"], now)
        for packet in mac.get("packets", ()):
            known = self.nodes.get((packet["sid"], packet["lnid"]))
            node = self._follow(packet, known, mac, now) or known
            sender = sender or self._sender(packet["sid"], node, mac["level"], mac["direction"] == "down")
            if "arq" in packet and node and "retransmission" in packet["arq"]:
                node.segments += 1
                node.retransmissions += packet["arq"]["retransmission"]
        if sender:
            self._alive(sender, now)
        return sender

    def hand_over(self, node: Station) -> None:
        """Drops the address that a meter had here, now that it has turned up as `node`."""
        for former in [one for one in self.nodes.values() if one.serial == node.serial] if node.serial else ():
            if former is not node and not (former.eui48 and node.eui48):
                node.eui48, node.is_restless = node.eui48 or former.eui48, True
                self._remove(former, "moved")
        if (former_one := self._by_eui.get(node.eui48 or "")) and former_one is not node:
            node.serial, node.is_restless = node.serial or former_one.serial, True
            self._remove(former_one, "moved")
        if node.eui48 and self.nodes.get((node.sid or 0, node.lnid or 0)) is node:
            self._by_eui[node.eui48] = node

    def check_silence(self, clock_s: float, silence_s: float | None, arrived_s: float) -> None:
        """`arrived_s` is when a node last turned up in any subnet."""
        missed = self.base.beacons_missed / (self.base.beacons + self.base.beacons_missed + _FEW_BEACONS)
        missed = min(missed, 0.5) if self.base.beacons >= _FEW_BEACONS else 0.0
        in_use = {node.sid for node in self.nodes.values()}
        for station in self.stations():
            quiet_s = clock_s - station.heard_s
            if station.lnid is None and not station.frames:  # a switch that is only inferred
                if station.switch_id not in in_use:
                    self._close_switch(station)
            elif quiet_s > _FORGET_AFTER_S and station is not self.base and station.switch_id not in in_use:
                self._close_switch(station) if station.lnid is None else self._remove(station, "forgotten")
            elif station.silent or quiet_s <= station.patience_s(silence_s, missed):
                continue
            elif station.is_restless and arrived_s > station.heard_s and station.switch_id is None:
                self._remove(station, "forgotten")  # it is probably the newcomer, whose registration was missed
            else:
                station.silent = True
                self._event("node_silent", station, quiet_s=round(quiet_s, 1))

    def describe(self, clock_s: float) -> list[Fields]:
        levels = {sid: self._level_under(self._path(sid)) for sid in self.switches}
        described = []
        for station in self.stations():
            role = "base" if station is self.base else "terminal" if station.switch_id is None else "switch"
            parent = None if role == "base" or station.sid is None else self.switches.get(station.sid)
            level = None if station.sid is None else levels.get(station.sid)
            if station.sid is None and station.beacon_level:
                level = station.beacon_level - 1
                parent = self.base if level == 0 else None
            place = {"address": station.address, "role": role, "parent": parent and parent.address, "level": level}
            described.append(place | station.describe(clock_s))
        return described
