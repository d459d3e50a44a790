"""What may stand between a packet's header and its payload.

1.4:    security, if PSH | time, if TREF | ARQ, if ARQ | payload | a 6-byte tag that LEN does not count, if PSH
1.3.6:  ARQ, if the connection has it | payload
"""

from gridsniff.dsp.bitfields import Layout, Malformed
from gridsniff.dsp.prime.mac import layouts
from gridsniff.dsp.stream import Fields

_NO_TIME = 1 << 31


def _take(layout: Layout, data: bytes, name: str) -> tuple[Fields, bytes]:
    if len(data) < layout.size:
        raise Malformed(f"the {name} subheader runs past the packet")
    return layout.read(data), data[layout.size :]


def read_security(data: bytes) -> tuple[Fields, bytes]:
    security, rest = _take(layouts.SECURITY, data, "security")
    if security["lnid_p"]:
        more, rest = _take(layouts.SECURITY_LNID, rest, "security")
        security |= more
    return security, rest


def read_time(data: bytes) -> tuple[Fields, bytes]:
    reference, rest = _take(layouts.TIME, data, "time")
    raw = reference["time"]
    return reference | {"time": None if raw == _NO_TIME else raw - 2 * (raw & _NO_TIME)}, rest


def read_arq(payload: bytes) -> tuple[Fields, bytes]:
    arq, _ = _take(layouts.ARQ_FIRST, payload, "ARQ")
    more, used = arq.pop("m"), 1
    while more:
        if used == len(payload):
            raise Malformed("the ARQ subheader runs past the packet")
        byte, used = payload[used], used + 1
        more = byte >> 7
        if byte & 0x40:
            arq.setdefault("nackids", []).append(byte & 0x3F)
        elif more:
            arq["winsize"] = byte & 0x1F
        else:
            arq["ackid"] = byte
    return arq, payload[used:]
