"""Splits one MAC PDU into its fields and packets, with no memory of other PDUs.

generic:           header 3 | packet header 6 (1.4: 7) | subheaders | payload | more packets ... | CRC 4
beacon:            14 bytes | CRC 4
promotion needed:  13 bytes | CRC 1
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter

from gridsniff.dsp.bitfields import Malformed
from gridsniff.dsp.prime.mac import control, layouts, subheaders
from gridsniff.dsp.prime.mac.integrity import is_generic
from gridsniff.dsp.prime.mac.layouts import V13, V14
from gridsniff.dsp.stream import Fields

_FIRST_PACKET = layouts.GENERIC_HEADER.size
_CONTROL_NAMES = [layouts.CONTROL_NAMES.get(lcid, f"CTYPE_{lcid}") for lcid in range(512)]
_HOPS = [itemgetter("level", "do")(layouts.GENERIC_HEADER.read(bytes((0, second, 0)))) for second in range(256)]
_FLAGS = {V13: ("prio", "nad", "spad", "lcid"), V14: ("prio", "nad", "rm", "tref", "psh", "lcid", "arq")}


@dataclass(slots=True)
class Packet:
    fields: Fields  # as published
    payload: bytes  # with a data packet's ARQ subheader
    start: int  # of the payload in the PDU
    has_arq: bool | None  # 1.3.6 does not say


@dataclass(slots=True)
class Dissection:
    mac: Fields
    packets: Sequence[Packet] = ()
    unread: int | None = None  # where bytes that are no packet start

    @property
    def header_bytes(self) -> int | None:
        """How much of the PDU precedes any application bytes or keys; None if all."""
        for packet in self.packets:
            fields = packet.fields
            if packet.payload and ("reason" in fields or "fields" not in fields or "key_bytes" in fields["fields"]):
                return packet.start
        return self.unread


def fitting_versions(pdu: bytes) -> list[str]:
    """The versions whose packets fill a generic PDU exactly."""
    fitting, end = [], len(pdu) - layouts.CRC_BYTES
    for version, layout in layouts.PACKET_HEADER.items():
        position = _FIRST_PACKET
        while position + layout.size <= end:
            header = layout.read(pdu, position)
            position += layout.size + header["len"] + layouts.TAG_BYTES * header.get("psh", 0)
        if position == end:
            fitting.append(version)
    return fitting


def _after_subheaders(fields: Fields, payload: bytes, has_arq: bool) -> bytes:
    """Reads those that 1.4 may put before a payload."""
    try:
        if fields["psh"]:
            fields["security"], payload = subheaders.read_security(payload)
            fields["encrypted"] = bool(fields["security"]["enc"])
        if fields["tref"]:
            fields["time_reference"], payload = subheaders.read_time(payload)
        if has_arq and fields["type"] != "DATA":
            fields["arq"], payload = subheaders.read_arq(payload)
    except Malformed as fault:
        fields["reason"] = f"{fault}; only mpdu has the bytes"
    return payload


@lru_cache(maxsize=2048)
def _packet_header(data: bytes, version: str) -> Fields:
    """A meter's keep-alives and reads have the same few headers, round after round."""
    header = layouts.PACKET_HEADER[version].read(data)
    fields = {"type": header["c"], "sid": header["sid"], "lnid": header["lnid"], "length": header["len"]}
    for flag in _FLAGS[version]:
        fields[flag] = header[flag]
    return fields


def _generic_as(pdu: bytes, version: str) -> Dissection:
    layout, (level, downlink) = layouts.PACKET_HEADER[version], _HOPS[pdu[1]]
    position, end = _FIRST_PACKET, len(pdu) - layouts.CRC_BYTES
    packets, described = [], []
    while (start := position + layout.size) <= end:
        fields = _packet_header(pdu[position:start], version).copy()
        stop = start + fields["length"]
        if (following := stop + layouts.TAG_BYTES if version == V14 and fields["psh"] else stop) > end:
            break
        is_control, has_arq, payload = fields["type"], None, pdu[start:stop]
        fields["type"] = name = _CONTROL_NAMES[fields.pop("lcid")] if is_control else "DATA"
        if version == V14:
            has_arq = bool(fields.pop("arq"))
            payload = _after_subheaders(fields, payload, has_arq)
            start = stop - len(payload)
            is_control = is_control and "reason" not in fields and not fields.get("encrypted")
        if is_control:
            control.read_into(fields, name, payload, version, downlink)
        packets.append(Packet(fields, payload, start, has_arq))
        described.append(fields)
        position = following
    direction = "down" if downlink else "up"
    mac = {"type": "generic", "version": version, "level": level, "direction": direction, "packets": described}
    if position == end:
        return Dissection(mac, packets)
    mac.update(reason="the packet lengths do not fill the PDU", raw=pdu[position:end].hex())
    return Dissection(mac, packets, position)


def dissect_generic(pdu: bytes, version: str | None) -> Dissection:
    """As the subnet's `version`, if that fits or no other does."""
    usual = _generic_as(pdu, version) if version else None
    if usual is not None and usual.unread is None:
        return usual
    fitting = fitting_versions(pdu)
    if len(fitting) == 1:
        return _generic_as(pdu, fitting[0])
    if usual:
        return usual
    readings = [_generic_as(pdu, version) for version in fitting or (V13,)]
    best = min(readings, key=lambda reading: (sum("reason" in p.fields for p in reading.packets), len(reading.packets)))
    if not fitting:
        best.mac["version"] = None
    return best


def dissect_beacon(pdu: bytes, version: str | None) -> Dissection:
    fields = layouts.BEACONS[version or V13].read(pdu)
    del fields["ht"]
    named = {name: fields.pop(name) for name in ("sna", "sid", "level")}
    return Dissection({"type": "beacon", "version": version, **named, "fields": fields})


def dissect(pdu: bytes, version: str | None = None) -> Dissection | None:
    """None if the bytes are no MAC PDU. `version` settles what the PDU itself leaves open."""
    if is_generic(pdu):
        return dissect_generic(pdu, version)
    kind = layouts.header_type(pdu)
    if kind == layouts.BEACON and len(pdu) == layouts.BEACON_BYTES:
        return dissect_beacon(pdu, version)
    if kind == layouts.PROMOTION_NEEDED and len(pdu) == layouts.PROMOTION_NEEDED_BYTES:
        fields = layouts.PROMOTION_NEEDED_PDU.read(pdu)
        del fields["ht"]
        named = {name: fields.pop(name) for name in ("sna", "pna")}
        return Dissection(
            {"type": "promotion_needed", "version": V14 if fields["ver"] else V13, **named, "fields": fields}
        )
    return None
