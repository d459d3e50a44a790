"""Builds MAC PDUs."""

from gridsniff.dsp.coding.crc import crc8, crc32
from gridsniff.dsp.prime.mac import layouts
from gridsniff.dsp.prime.mac.layouts import V13, V14

_CONTROL_TYPES = {name: number for number, name in layouts.CONTROL_NAMES.items()}


def packet(kind: str | int, sid: int, lnid: int, payload: bytes, version: str = V13, **flags: int) -> bytes:
    """`kind` is a control packet's name, or a data connection's LCID. A secured packet's tag is zeros."""
    lcid = _CONTROL_TYPES[kind] if isinstance(kind, str) else kind
    header = layouts.PACKET_HEADER[version]
    fields = header.pack(prio=1, c=isinstance(kind, str), lcid=lcid, sid=sid, lnid=lnid, len=len(payload), **flags)
    return fields + payload + bytes(layouts.TAG_BYTES * flags.get("psh", 0))


def generic(sna: bytes, downlink: bool, level: int, packets: bytes) -> bytes:
    start = layouts.GENERIC_HEADER.pack(do=downlink, level=level)[:2]
    body = start + bytes((crc8(sna + start),)) + packets
    return body + crc32(sna + body).to_bytes(4)


def beacon(sna: bytes, sid: int = 0, level: int = 0, seq: int = 0, frq: int = 0, version: str = V13) -> bytes:
    body = layouts.BEACONS[version].pack(ht=layouts.BEACON, qlty=7, sid=sid, level=level, seq=seq, frq=frq, sna=sna)
    return body + crc32(body + (layouts.BEACON_14_CRC_SUFFIX if version == V14 else b"")).to_bytes(4)


def promotion_needed(sna: bytes, pna: bytes) -> bytes:
    body = layouts.PROMOTION_NEEDED_PDU.pack(ht=layouts.PROMOTION_NEEDED, sna=sna, pna=pna)
    return body + bytes((crc8(body),))


def filled(sna: bytes, filler: bytes) -> bytes:
    """A valid PDU as long as `filler` (13 bytes at least), whose data packets carry bytes of it."""
    header_bytes = layouts.PACKET_HEADER[V13].size
    room, packets = len(filler) - layouts.GENERIC_HEADER.size - layouts.CRC_BYTES, b""
    while room:
        size = room - header_bytes if room <= 511 + header_bytes else 500
        packets += packet(256, 0, 1, filler[len(packets) :][:size])
        room -= header_bytes + size
    return generic(sna, True, 0, packets)
