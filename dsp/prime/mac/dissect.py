"""Splits one MAC PDU into its fields and packets, with no memory of other PDUs.

generic:           header 3 | packet header 6 (1.4: 7) | subheaders | payload | more packets ... | CRC 4
beacon:            14 bytes | CRC 4
promotion needed:  13 bytes | CRC 1
"""

from collections.abc import Sequence
from dataclasses import dataclass

from gridsniff.dsp.bitfields import Malformed
from gridsniff.dsp.prime.mac import control, layouts, subheaders
from gridsniff.dsp.prime.mac.integrity import is_generic
from gridsniff.dsp.prime.mac.layouts import V13, V14
from gridsniff.dsp.stream import Fields

_FLAGS = {V13: ("prio", "nad", "spad"), V14: ("prio", "nad", "rm", "tref", "psh")}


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
    header_bytes: int | None = None  # how much of the PDU precedes any application bytes or keys; None if all


def _walk(pdu: bytes, version: str) -> tuple[list[tuple[Fields, int]], int]:
    """The packet headers that fit, each with the start of its payload, and where they end."""
    layout, position, end = layouts.PACKET_HEADER[version], layouts.GENERIC_HEADER.size, len(pdu) - layouts.CRC_BYTES
    found = []
    while position + layout.size <= end:
        header = layout.read(pdu, position)
        following = position + layout.size + header["len"] + layouts.TAG_BYTES * header.get("psh", 0)
        if following > end:
            break
        found.append((header, position + layout.size))
        position = following
    return found, position


def fitting_versions(pdu: bytes) -> list[str]:
    """The versions whose packets fill a generic PDU exactly."""
    return [version for version in (V13, V14) if _walk(pdu, version)[1] == len(pdu) - layouts.CRC_BYTES]


def _packet(pdu: bytes, header: Fields, start: int, version: str, downlink: bool) -> Packet:
    payload = pdu[start : start + header["len"]]
    name = (layouts.CONTROL_NAMES.get(header["lcid"]) or f"CTYPE_{header['lcid']}") if header["c"] else "DATA"
    fields = {"type": name, "sid": header["sid"], "lnid": header["lnid"], "length": header["len"]}
    for flag in _FLAGS[version]:
        fields[flag] = header[flag]
    if not header["c"]:
        fields["lcid"] = header["lcid"]
    try:
        if header.get("psh"):
            fields["security"], payload = subheaders.read_security(payload)
            fields["encrypted"] = bool(fields["security"]["enc"])
        if header.get("tref"):
            fields["time_reference"], payload = subheaders.read_time(payload)
        if header["c"] and header.get("arq"):
            fields["arq"], payload = subheaders.read_arq(payload)
    except Malformed as fault:
        fields["reason"] = f"{fault}; only mpdu has the bytes"
    else:
        if header["c"] and not fields.get("encrypted"):
            fields.update(control.read(name, payload, version, downlink))
    return Packet(
        fields, payload, start + header["len"] - len(payload), bool(header["arq"]) if version == V14 else None
    )


def _generic_as(pdu: bytes, version: str) -> Dissection:
    head, packets, described, private = layouts.GENERIC_HEADER.read(pdu), [], [], None
    headers, end = _walk(pdu, version)
    for header, start in headers:
        packets.append(packet := _packet(pdu, header, start, version, bool(head["do"])))
        described.append(fields := packet.fields)
        is_private = "reason" in fields or "fields" not in fields or "key_bytes" in fields["fields"]
        if private is None and packet.payload and is_private:
            private = packet.start
    direction = "down" if head["do"] else "up"
    mac = {"type": "generic", "version": version, "level": head["level"], "direction": direction, "packets": described}
    if end != len(pdu) - layouts.CRC_BYTES:
        mac.update(reason="the packet lengths do not fill the PDU", raw=pdu[end : -layouts.CRC_BYTES].hex())
        private = private or end
    return Dissection(mac, packets, private)


def _generic(pdu: bytes, usual_version: str | None) -> Dissection:
    if usual_version and "reason" not in (usual := _generic_as(pdu, usual_version)).mac:
        return usual
    fitting = fitting_versions(pdu)
    if len(fitting) == 1:
        return _generic_as(pdu, fitting[0])
    if usual_version:
        return usual
    readings = [_generic_as(pdu, version) for version in fitting or (V13,)]
    best = min(readings, key=lambda reading: (sum("reason" in p.fields for p in reading.packets), len(reading.packets)))
    if not fitting:
        best.mac["version"] = None
    return best


def dissect(pdu: bytes, version: str | None = None) -> Dissection | None:
    """None if the bytes are no MAC PDU. `version` settles what the PDU itself leaves open."""
    kind = layouts.header_type(pdu)
    if kind == layouts.BEACON and len(pdu) == layouts.BEACON_BYTES:
        fields = layouts.BEACONS[version or V13].read(pdu)
        del fields["ht"]
        named = {name: fields.pop(name) for name in ("sna", "sid", "level")}
        return Dissection({"type": "beacon", "version": version, **named, "fields": fields})
    if kind == layouts.PROMOTION_NEEDED and len(pdu) == layouts.PROMOTION_NEEDED_BYTES:
        fields = layouts.PROMOTION_NEEDED_PDU.read(pdu)
        del fields["ht"]
        named = {name: fields.pop(name) for name in ("sna", "pna")}
        return Dissection(
            {"type": "promotion_needed", "version": V14 if fields["ver"] else V13, **named, "fields": fields}
        )
    return _generic(pdu, version) if is_generic(pdu) else None
