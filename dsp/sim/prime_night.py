"""A PRIME base node that registers, keeps alive and reads its meters through a night.

A keep-alive is tried three times a round, and a meter is dropped after three failed rounds. A read is an association and one
request, under ARQ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from gridsniff.dsp.prime.mac import build, layouts
from gridsniff.dsp.prime.mac.layouts import KEEPALIVE_S, NO_SWITCH, UNREGISTERED_LNID, V13
from gridsniff.dsp.sim.night import Frame, Heard, Night, Process, Scenario, Station

_MAC_FRAME_S, _SYMBOL_S = 276 * 2.24e-3, 2.24e-3
_TRIES, _ROUNDS, _ARQ_TRIES = 3, 3, 5
_READ_EVERY, _READS_AT_LEAST = 15, 10  # rounds
_LCID = 256
_AARQ = bytes.fromhex("601da109060760857405080101be10040e01000000065f1f0400001e1d0100")
_AARE = bytes.fromhex("6117a109060760857405080101a203020100a305a103020100")
_AARE_REJECTED = bytes.fromhex("6117a109060760857405080101a203020101a305a10302010d")
_GET, _GET_RESPONSE = bytes.fromhex("c001c100030100010800ff0200"), bytes.fromhex("c401c100")
_PROFILE_BYTES, _AT_ONCE = 120, 40  # in a congested night


def _duration_s(pdu: bytes) -> float:
    """In coded DBPSK."""
    return 2.048e-3 + _SYMBOL_S * (2 + -(-(max(0, len(pdu) - 7) * 8 + 8) // 48))


@dataclass
class _Registration:
    path: list[Station]
    lnid: int
    restarts: int
    parent: "_Registration | None"
    switch_id: int = 0
    is_open: bool = False  # it has its connection
    is_dropped: bool = False  # by the base node
    has_left: bool = False  # as the meter sees it
    is_being_read: bool = False
    rxcnt: int = 0
    txcnt: int = 0
    pktids: list[int] = field(default_factory=lambda: [0, 0])  # the next one up, and down
    ackids: list[int] = field(default_factory=lambda: [0, 0])  # the next that is expected of each direction

    @property
    def sid(self) -> int:
        return self.parent.switch_id if self.parent else 0


class PrimeNight:
    def __init__(self, scenario: Scenario, version: str = V13) -> None:
        self.night, self._version = Night(scenario, 6), version
        self._present: dict[Station, _Registration] = {}
        self._lnid = self._sid = 0
        times_s = KEEPALIVE_S[version]
        self._time = next((n for n, time_s in enumerate(times_s) if time_s >= 2 * self.night.period_s), 7)

    def _is_reachable(self, one: _Registration | None) -> bool:
        if one is None:
            return True
        is_void = one.has_left or (one.restarts != self.night.restarts() and one.path[0] is self.night.base)
        return not is_void and self.night.is_up(one.path[-1])

    def _send(
        self, one: _Registration, downlink: bool, kind: str | int, payload: bytes, lnid: int = 0
    ) -> Process[bool]:
        """Over each hop in turn. Returns whether it arrived."""
        flags = {"arq": 1} if self._version != V13 and kind == _LCID else {}
        packet, night = build.packet(kind, one.sid, lnid or one.lnid, payload, self._version, **flags), self.night
        route = [one]
        while route[0].parent:
            route.insert(0, route[0].parent)
        for hop in range(len(route)) if downlink else reversed(range(len(route))):
            pdu = build.generic(one.path[0].eui, downlink, hop, packet)
            yield Frame(pdu, one.path[hop + (not downlink)], _duration_s(pdu))
            receiver_is_there = (
                self._is_reachable(route[hop]) if downlink else not hop or self._is_reachable(route[hop - 1])
            )
            if not (receiver_is_there and night.gets_through(one.path[hop + 1])):
                return False
        return True

    def _exchange(self, one: _Registration, kind: str, request: bytes, response: bytes, lnid: int = 0) -> Process[bool]:
        """The meter asks, and the base node responds."""
        for _ in range(_TRIES):
            if (yield from self._send(one, False, kind, request, lnid)) and (
                yield from self._send(one, True, kind, response)
            ):
                return True
        return False

    def _new_registration(self, meter: Station, base: Station) -> _Registration | None:
        night, parent = self.night, self._present.get(meter.parent) if meter.parent else None
        if base is night.neighbour or meter.parent is base:
            parent = None
        elif (
            parent is None
            or not parent.is_open
            or parent.is_dropped
            or not all(self._is_reachable(self._present.get(one)) for one in parent.path[1:])
        ):
            return None
        if not (night.is_up(meter) and night.is_up(base)):
            return None
        self._lnid = (self._lnid + night.random.randint(1, 5)) % 16000 + 1
        one = _Registration([*(parent.path if parent else [base]), meter], self._lnid, night.restarts(), parent)
        meter.addresses.append((base.eui.hex(":"), f"{one.sid}:{one.lnid}"))
        if meter.children:
            self._sid = one.switch_id = self._sid % (NO_SWITCH - 1) + 1
        return one

    def _register(self, one: _Registration) -> Process[bool]:
        meter, version = one.path[-1], self._version
        reg = layouts.REG[version].pack(cap_sw=1, cap_arq=1, time=self._time, eui48=meter.eui)
        con, serial = layouts.CON[version].pack(arq=1, lcid=_LCID), meter.serial.encode()
        request = con + layouts.CON_DATA.pack(type=layouts.CONNECTION_432, dlen=len(serial)) + serial
        response = (
            con
            + layouts.CON_DATA.pack(type=layouts.CONNECTION_432, dlen=4)
            + layouts.CON_432_REPLY.pack(node_address=one.lnid)
        )
        if not (yield from self._exchange(one, "REG", reg, reg, UNREGISTERED_LNID)):
            return False
        yield from self._send(one, False, "REG", reg)
        while not (yield from self._exchange(one, "CON", request, response)):
            if not all(
                self._is_reachable(self._present.get(above)) for above in one.path[1:-1]
            ) or not self._is_reachable(one):
                return False
        if one.switch_id:
            pro, more = (
                (layouts.PRO_13, layouts.PRO_13_REQUEST) if version == V13 else (layouts.PRO_14, layouts.PRO_14_REQUEST)
            )
            yield from self._exchange(one, "PRO", pro.pack(nsid=NO_SWITCH) + more.pack(), pro.pack(nsid=one.switch_id))
            yield from self._send(
                one, False, "PRO", pro.pack(nsid=one.switch_id, **({} if version == V13 else {"ack": 1}))
            )
        return True

    def _keep_alive(self, one: _Registration) -> Process[bool]:
        for repeats in range(_TRIES):
            if self._version == V13:
                request = layouts.ALV_13.pack(rxcnt=one.rxcnt % 8, txcnt=one.txcnt % 8, time=self._time, ssid=one.sid)
                answer = layouts.ALV_13.pack(time=self._time, ssid=one.switch_id or NO_SWITCH)
            else:
                hops = layouts.ALV_14_HOP.pack(v_ld=1, rep_d=repeats) + layouts.ALV_14_HOP.pack() * (len(one.path) - 2)
                request = layouts.ALV_14_REQUEST.pack(r=1, time=self._time, tx_seq=repeats) + hops
                answer = layouts.ALV_14_RESPONSE.pack(r=1, time=self._time, tx_seq=repeats) + hops
            one.txcnt += 1
            if (yield from self._send(one, True, "ALV", request)) and (
                yield from self._send(one, False, "ALV", answer)
            ):
                one.rxcnt += 1
                if self._version != V13:
                    yield from self._send(one, True, "ALV", layouts.ALV_14_ACK.pack())
                return True
            yield self.night.period_s / 10
        return False

    def _stay(self, one: _Registration) -> Process[None]:
        """Until the base node drops it, or the meter leaves."""
        night, failed, leaves_s = self.night, 0, self.night.next_move_s(one.path[-1])
        yield night.period_s * night.random.random()
        while failed < _ROUNDS and (one.restarts == night.restarts() or one.path[0] is night.neighbour):
            start_s, one.has_left = night.now_s, night.now_s >= leaves_s
            failed = 0 if (yield from self._keep_alive(one)) else failed + 1
            if one.has_left:
                break
            yield max(0.0, start_s + night.period_s * night.random.uniform(0.97, 1.03) - night.now_s)
        one.is_dropped = one.has_left = True

    def _live(self, meter: Station) -> Process[None]:
        night, base = self.night, self.night.base
        is_formed = night.scenario.is_formed
        while True:
            if not is_formed:
                yield night.period_s * night.random.uniform(0.02, 0.6)
            if (one := self._new_registration(meter, base)) and (is_formed or (yield from self._register(one))):
                self._present[meter], one.is_open, is_formed = one, True, False
                yield from self._stay(one)
                if night.has(meter, "crosstalk"):
                    base = night.neighbour if base is night.base else night.base
            is_formed = False

    def _data(self, one: _Registration, downlink: bool, apdu: bytes | None) -> Process[bool]:
        """With no APDU, it only acknowledges."""
        payload = layouts.ARQ_FIRST.pack(m=1, pktid=one.pktids[downlink] % 64) + bytes((one.ackids[not downlink] % 64,))
        if apdu is None:
            return (yield from self._send(one, downlink, _LCID, payload))
        payload += (
            layouts.SAR.pack()
            + layouts.LLC_432.pack(control=layouts.LLC_432_DATA, destination_lsap=1, source_lsap=1)
            + apdu
        )
        one.pktids[downlink] += 1
        for _ in range(_ARQ_TRIES):
            if (yield from self._send(one, downlink, _LCID, payload)):
                one.ackids[downlink] = one.pktids[downlink]
                return True
            yield min(4.0, self.night.period_s / 15)
        return False

    def _read(self, meter: Station, reply_bytes: int = 4) -> Process[None]:
        night, one = self.night, self._present.get(meter)
        if one is None or one.is_dropped or night.has(meter, "not_asked") or not night.is_up(one.path[0]):
            return
        if not one.is_being_read:
            one.is_being_read = True
            yield from self._associate(one, reply_bytes)
            one.is_being_read = False

    def _associate(self, one: _Registration, reply_bytes: int) -> Process[None]:
        night, meter = self.night, one.path[-1]
        if not (yield from self._data(one, True, _AARQ)):
            return
        if night.has(meter, "not_answering"):
            yield from self._data(one, False, None)
        elif night.has(meter, "read_refused"):
            yield from self._data(one, False, _AARE_REJECTED)
        elif (yield from self._data(one, False, _AARE)) and (yield from self._data(one, True, _GET)):
            value = b"\x09" + bytes((reply_bytes,)) + night.random.randbytes(reply_bytes)
            yield from self._data(one, False, _GET_RESPONSE + value)

    def _beacons(self, base: Station) -> Process[None]:
        night, mac_frame = self.night, 0
        while True:
            switches = (
                [one for one in self._present.values() if one.switch_id and (mac_frame - one.switch_id) % 32 == 0]
                if base is night.base
                else []
            )
            if night.is_up(base):
                yield Frame(
                    pdu := build.beacon(base.eui, 0, 0, mac_frame % 32, 0, self._version), base, _duration_s(pdu)
                )
            for one in switches:
                if all(self._is_reachable(self._present[above]) for above in one.path[1:]):
                    pdu = build.beacon(base.eui, one.switch_id, len(one.path) - 1, mac_frame % 32, 5, self._version)
                    yield Frame(pdu, one.path[-1], _duration_s(pdu))
            mac_frame = int(night.now_s / _MAC_FRAME_S) + 1
            yield mac_frame * _MAC_FRAME_S - night.now_s + 1e-9

    def _congest(self) -> Process[None]:
        """The concentrator asks for load profiles without a pause."""
        night = self.night
        sound = [meter for meter in night.meters if meter.fault is None]
        while sound:
            if night.line_has("congestion"):
                yield from self._read(night.random.choice(sound), _PROFILE_BYTES)
            yield 0.01 if night.line_has("congestion") else night.period_s / 4

    def frames(self, is_endless: bool = False) -> Iterator[Heard]:
        night, causes = self.night, {fault.cause for fault in self.night.faults}
        read_every_s = min(
            _READ_EVERY * night.period_s, max(2 * night.period_s, night.scenario.seconds / _READS_AT_LEAST)
        )
        processes = [self._beacons(base) for base in (night.base, night.neighbour)[: 1 + ("crosstalk" in causes)]]
        processes += [self._live(meter) for meter in night.meters]
        processes += [night.every(read_every_s, partial(self._read, meter)) for meter in night.meters]
        return night.run(processes + [self._congest() for _ in range(_AT_ONCE * ("congestion" in causes))], is_endless)
