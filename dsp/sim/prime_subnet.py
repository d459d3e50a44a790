"""A PRIME subnet that registers, promotes, polls and loses meters, and knows its own truth."""

import random
from collections.abc import Iterator
from dataclasses import dataclass

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.prime.mac import build, layouts
from gridsniff.dsp.prime.mac.layouts import NO_SWITCH, UNREGISTERED_LNID, V13, V14

MAX_METERS = 2000
_LCID = 256
_SEGMENT_BYTES = 64
_REGISTERS = ((3, "0100010800ff", 2), (3, "0100200700ff", 2), (8, "0000010000ff", 2), (7, "0100630100ff", 2))


@dataclass(eq=False)
class Meter:
    eui48: bytes
    serial: str
    gain_db: float  # as the sniffer hears it
    parent: "Meter | None" = None
    lnid: int = 0
    switch_id: int | None = None
    next_ids: tuple[int, int] = (0, 0)  # ARQ: up, down
    frame_type: str = "A"
    secure: bool = False
    keepalive: int = 6  # the TIME field

    @property
    def sid(self) -> int:
        return self.parent.switch_id or 0 if self.parent else 0

    @property
    def address(self) -> str:
        return f"{self.sid}:{self.lnid}"

    @property
    def path(self) -> list["Meter"]:
        """From the base node to this one."""
        return [*self.parent.path, self] if self.parent else [self]

    @property
    def level(self) -> int:
        return max(0, len(self.path) - 2)


Sent = tuple[bytes, Meter]


class SimulatedSubnet:
    def __init__(
        self, meters: int = 12, levels: int = 2, seed: int = 0, sna: bytes | None = None, version: str = V13
    ) -> None:
        """In 1.4, the weaker meters send types B and BC, and half of all are secured."""
        if not (1 <= meters <= MAX_METERS and 1 <= levels <= 16):
            raise InputError(f"a simulated subnet has 1 to {MAX_METERS} meters on 1 to 16 levels")
        self._random = random.Random(seed)
        self._levels, self.version = levels, version
        self.sna = sna or b"\x02" + self._random.randbytes(5)
        self.base = Meter(self.sna, "", 0.0, switch_id=0)
        self.registered: list[Meter] = []
        self._outside = [
            Meter(b"\x02" + self._random.randbytes(3) + n.to_bytes(2), f"SIM{n:010d}", self._random.uniform(-10, 0))
            for n in range(meters)
        ]
        self._last_lnid = self._counter = 0
        for meter in self._outside if version == V14 else ():
            meter.frame_type = "A" if meter.gain_db > -6 else self._random.choice(("B", "BC"))
            meter.secure, meter.keepalive = self._random.random() < 0.5, self._random.randrange(4, 8)

    def _switches(self) -> list[Meter]:
        return [self.base, *(meter for meter in self.registered if meter.switch_id is not None)]

    def beacons(self, mac_frame: int) -> Iterator[Sent]:
        """The base node's in each MAC frame, and each switch's in every 32nd."""
        for switch in self._switches():
            sid = switch.switch_id or 0
            if not sid or (mac_frame - sid) % 32 == 0:
                yield (
                    build.beacon(self.sna, sid, len(switch.path) - 1, mac_frame % 32, 5 if sid else 0, self.version),
                    switch,
                )

    def _packet(self, meter: Meter, kind: str | int, payload: bytes) -> bytes:
        if self.version == V13:
            return build.packet(kind, meter.sid, meter.lnid, payload)
        is_data, secured = not isinstance(kind, str), meter.secure and kind != "REG"
        if secured:  # control packets are authenticated, and data is encrypted too
            self._counter += 1
            payload = payload[:2] + self._random.randbytes(len(payload) - 2) if is_data else payload
            payload = layouts.SECURITY.pack(enc=is_data, cnt=self._counter) + payload
        return build.packet(kind, meter.sid, meter.lnid, payload, V14, arq=is_data, psh=secured)

    def _reg(self, meter: Meter, with_keys: bool) -> bytes:
        reg = layouts.REG[self.version].pack(
            spc=meter.secure, cap_sw=1, cap_arq=1, time=meter.keepalive, eui48=meter.eui48
        )
        if meter.secure:
            reg += layouts.REG_COUNTER.pack(cnt=self._counter) + self._random.randbytes(
                with_keys * layouts.REG_KEY_BYTES[V14]
            )
        return reg

    def _send(self, meter: Meter, downlink: bool, kind: str | int, payload: bytes) -> Iterator[Sent]:
        packet, path = self._packet(meter, kind, payload), meter.path
        for hop in range(meter.level + 1) if downlink else range(meter.level, -1, -1):
            yield build.generic(self.sna, downlink, hop, packet), path[hop if downlink else hop + 1]

    def _promote(self, meter: Meter, for_meter: Meter) -> Iterator[Sent]:
        sid = min(set(range(1, NO_SWITCH)) - {switch.switch_id or 0 for switch in self._switches()})
        yield build.promotion_needed(self.sna, for_meter.eui48), for_meter
        if self.version == V13:
            request = layouts.PRO_13.pack(nsid=NO_SWITCH) + layouts.PRO_13_REQUEST.pack(pna=for_meter.eui48)
            offer = accept = layouts.PRO_13.pack(nsid=sid)
        else:
            request = layouts.PRO_14.pack(nsid=NO_SWITCH) + layouts.PRO_14_REQUEST.pack(pna=for_meter.eui48)
            offer, accept = layouts.PRO_14.pack(nsid=sid), layouts.PRO_14.pack(nsid=sid, ack=1)
        for downlink, pro in ((False, request), (True, offer), (False, accept)):
            yield from self._send(meter, downlink, "PRO", pro)
        meter.switch_id = sid

    def _join(self) -> Iterator[Sent]:
        meter, switches = self._outside.pop(0), self._switches()
        parent = self._random.choice(switches)
        able = [other for other in self.registered if other.switch_id is None and other.level < self._levels - 1]
        if able and len(switches) < 64 and self._random.random() < 3 / (len(switches) + 6):
            parent = self._random.choice(able)
            yield from self._promote(parent, meter)
        meter.parent, meter.lnid, meter.next_ids = parent, UNREGISTERED_LNID, (0, 0)
        reg = self._reg(meter, False)
        yield from self._send(meter, False, "REG", reg)
        taken = {other.lnid for other in self.registered}
        while (lnid := self._last_lnid % 16000 + 1) in taken:
            self._last_lnid = lnid
        meter.lnid = self._last_lnid = lnid
        yield from self._send(meter, True, "REG", self._reg(meter, True))
        yield from self._send(meter, False, "REG", reg)
        self.registered.append(meter)
        for downlink, data in ((False, meter.serial.encode()), (True, layouts.CON_432_REPLY.pack(node_address=lnid))):
            con = layouts.CON[self.version].pack(arq=1, lcid=_LCID) + layouts.CON_DATA.pack(
                type=layouts.CONNECTION_432, dlen=len(data)
            )
            yield from self._send(meter, downlink, "CON", con + data)

    def _leave(self, meter: Meter) -> Iterator[Sent]:
        for downlink in (False, True):
            yield from self._send(meter, downlink, "REG", layouts.REG[self.version].pack(n=1, eui48=meter.eui48))
        for gone in [other for other in self.registered if meter in other.path]:
            self.registered.remove(gone)
            self._outside.append(gone)
            gone.switch_id = None

    def _keep_alive(self, meter: Meter) -> Iterator[Sent]:
        time, hops = meter.keepalive, layouts.ALV_14_HOP.pack() * (meter.level + 1)
        if self.version == V13:
            request = layouts.ALV_13.pack(time=time, ssid=meter.sid)
            answer = layouts.ALV_13.pack(time=time, ssid=meter.switch_id or NO_SWITCH)
        else:
            request = layouts.ALV_14_REQUEST.pack(r=1, time=time) + hops
            answer = (
                layouts.ALV_14_RESPONSE.pack(r=1, time=time, rx_enc=4) + layouts.ALV_14_RECEPTION.pack(rx_snr=7) + hops
            )
        yield from self._send(meter, True, "ALV", request)
        yield from self._send(meter, False, "ALV", answer)

    def _message(self, meter: Meter, downlink: bool, apdu: bytes) -> Iterator[Sent]:
        data = layouts.LLC_432.pack(control=layouts.LLC_432_DATA, destination_lsap=1, source_lsap=1) + apdu
        pieces = [data[start : start + _SEGMENT_BYTES] for start in range(0, len(data), _SEGMENT_BYTES)]
        for place, piece in enumerate(pieces):
            kind = 0 if place == 0 else 1 + (place == len(pieces) - 1)
            sar = layouts.SAR.pack(type=kind, count=place - 1 if place else len(pieces) - 1)
            ids = list(meter.next_ids)
            arq = layouts.ARQ_FIRST.pack(m=1, pktid=ids[downlink]) + bytes((ids[not downlink],))
            ids[downlink] = (ids[downlink] + 1) % 64
            meter.next_ids = (ids[0], ids[1])
            for _ in range(2 if self._random.random() < 0.05 else 1):
                yield from self._send(meter, downlink, _LCID, arq + sar + piece)

    def _poll(self, meter: Meter) -> Iterator[Sent]:
        class_id, obis, attribute = self._random.choice(_REGISTERS)
        request = b"\xc0\x01\xc1" + class_id.to_bytes(2) + bytes.fromhex(obis) + bytes((attribute, 0))
        yield from self._message(meter, True, request)
        value = self._random.randbytes(self._random.randrange(60, 128) if class_id == 7 else 4)
        yield from self._message(meter, False, b"\xc4\x01\xc1\x00\x09" + bytes((len(value),)) + value)

    def exchange(self) -> Iterator[Sent]:
        """One whole exchange. The truth is settled once it has been read to its end."""
        roll = self._random.random()
        if self._outside and (roll < 0.5 or not self.registered):
            return self._join()
        meter = self._random.choice(self.registered)
        return self._leave(meter) if roll > 0.97 else self._poll(meter) if roll > 0.7 else self._keep_alive(meter)
