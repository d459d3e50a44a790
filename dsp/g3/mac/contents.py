"""What a frame carries in the clear. Bytes that may be a user's, or part of a key exchange, are only counted.

beacon:   superframe 2 | GTS 1 | pending 1 | the route cost to the coordinator 2
command:  07, a beacon request; or 0a, a tone map response
data:     mesh, broadcast and fragment headers | 40 01, LOADng; or 40 02, LBP; or compressed IPv6
LBP:      type and transaction 2 | EUI-64 | EAP: code 1, identifier 1, length 2, type 1, and PSK's flags 1
"""

from gridsniff.dsp.bitfields import Cursor, Layout, Malformed
from gridsniff.dsp.g3.phy.params import SCHEMES
from gridsniff.dsp.stream import Fields

TONE_MAP_RESPONSE = Layout("txres 1, txgain 4, mod 2, coherent 1, _ 2, tone_map 6, lqi 8")
_LBP = {1: "joining", 9: "accepted", 10: "challenge", 11: "declined", 4: "kick", 12: "kick"}
_EAP = {1: "request", 2: "response", 3: "success", 4: "failure"}
_LOADNG = ("route_request", "route_reply", "route_error")
_EAP_PSK = 47


def _beacon(cursor: Cursor, found: Fields) -> None:
    superframe, _ = cursor.number(2), cursor.take(2)
    found["beacon"] = {"coordinator": bool(superframe >> 14 & 1), "association_permit": bool(superframe >> 15)}
    if cursor.rest:
        found["beacon"]["route_cost"] = cursor.number(2)


def _command(cursor: Cursor, found: Fields) -> None:
    number = cursor.number(1)
    found["command"] = {"name": {7: "beacon_request", 10: "tone_map_response"}.get(number, f"command_{number}")}
    if number == 10:
        fields = TONE_MAP_RESPONSE.read(cursor.take(TONE_MAP_RESPONSE.size))
        gains = [int(digit, 16) for digit in cursor.take(3).hex()]
        found["command"] |= {"scheme": list(SCHEMES)[fields.pop("mod")], **fields, "gains": gains}


def _lbp(cursor: Cursor) -> Fields:
    first = int.from_bytes(cursor.take(2))
    lbp: Fields = {
        "type": _LBP.get(first >> 12, f"type_{first >> 12}"),
        "transaction": first & 0xFFF,
        "eui64": cursor.take(8).hex(),
    }
    if len(cursor.rest) >= 4 and not cursor.rest[0] & 1:  # an odd byte opens a configuration parameter
        code, identifier, length = cursor.number(1) >> 2, cursor.number(1), int.from_bytes(cursor.take(2))
        lbp["eap"] = {"code": _EAP.get(code, f"code_{code}"), "identifier": identifier, "length": length}
        if length > 5 and cursor.rest[:1] == bytes((_EAP_PSK,)):
            lbp["eap"]["psk_message"] = (cursor.take(2)[1] >> 6) + 1
    return lbp


def _data(cursor: Cursor, found: Fields) -> int:
    """Returns where the content starts, after the headers of the mesh."""
    start = 0
    while cursor.rest and "content" not in found:
        start, first = cursor.place, cursor.number(1)
        if first >> 6 == 2 and "mesh" not in found:
            hops = cursor.number(1) if first & 15 == 15 else first & 15
            ends = [cursor.take(2 if first & bit else 8).hex() for bit in (32, 16)]
            found["mesh"] = {"hops_left": hops, "origin": ends[0], "final": ends[1]}
        elif first == 0x50:
            found["broadcast_sequence"] = cursor.number(1)
        elif first >> 3 in (24, 28):
            found["fragment"] = {"size": (first & 7) << 8 | cursor.number(1), "tag": int.from_bytes(cursor.take(2))}
            found["fragment"]["offset"] = 8 * cursor.number(1) if first >> 3 == 28 else 0
            found |= {"content": "fragment"} if first >> 3 == 28 else {}
            start = cursor.place
        elif first == 0x40 and cursor.rest[:1] in (b"\1", b"\2"):
            if cursor.number(1) == 2:
                found |= {"content": "lbp", "lbp": _lbp(cursor)}
            else:
                found["content"] = f"loadng_{_LOADNG[kind]}" if (kind := cursor.number(1)) < len(_LOADNG) else "loadng"
        else:
            cursor.place -= 1
            found["content"] = "ipv6" if first >> 5 == 3 or first == 0x41 else "unknown"
    found["content_bytes"] = len(cursor.take(len(cursor.rest)))
    return start


def read(kind: str, payload: bytes) -> tuple[Fields, int]:
    """The fields, and where a data frame's content starts."""
    cursor, found, start = Cursor(payload), Fields(), 0
    try:
        if kind in ("beacon", "command"):
            (_beacon if kind == "beacon" else _command)(cursor, found)
        else:
            start = _data(cursor, found)
        if cursor.rest:
            raise Malformed(f"{len(cursor.rest)} bytes follow the known fields")
    except Malformed as fault:
        found["reason"] = f"{fault}; only mpdu has the bytes"
    return found, start
