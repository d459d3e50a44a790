"""IPv6 and UDP under 6LoWPAN (RFC 4944 and 6282), and the wrapper that carries DLMS in them.

whole:    41 | IPv6 header 40 | UDP header 8
IPHC:     011, traffic 2, next header 1, hop limit 2 | context 1, source 3, multicast 1, destination 3 | what those leave inline
UDP:      11110, checksum elided 1, ports 2 | ports, 1 to 4 bytes | checksum 2
wrapper:  version 2 | source port 2 | destination port 2 | length 2 | APDU
"""

from ipaddress import IPv6Address
from typing import NamedTuple

from gridsniff.dsp.bitfields import Cursor, Layout, Malformed
from gridsniff.dsp.stream import Fields

WRAPPER = Layout("version 16, source_port 16, destination_port 16, length 16")
_IPHC = Layout("_ 3, traffic 2, nh 1, hops 2, cid 1, sac 1, sam 2, multicast 1, dac 1, dam 2")
_WHOLE = Layout("_ 32, length 16, next 8, _ 8")
_UDP, _IPV6_BYTES, _UDP_BYTES = 17, 40, 8
_LINK_LOCAL = bytes.fromhex("fe80000000000000")


class Headers(NamedTuple):
    fields: Fields
    size: int  # that they would have uncompressed
    checksum_at: int | None


def _interface(pan: str, address: str) -> bytes:
    """G3 puts the PAN into the identifier that it makes from a short address."""
    if len(address) == 16:
        return (int(address, 16) ^ 2 << 56).to_bytes(8)
    return (int(pan, 16) & ~0x200).to_bytes(2) + bytes.fromhex(f"00fffe00{address:0>4}")


def _unicast(cursor: Cursor, has_context: int, mode: int, own: bytes) -> str | None:
    """None where its prefix is in a context, which is not sent."""
    inline = cursor.take((0 if has_context else 16, 8, 2, 0)[mode])
    if has_context:
        return None
    return str(
        IPv6Address(
            inline if mode == 0 else _LINK_LOCAL + (inline, bytes.fromhex("000000fffe00") + inline, own)[mode - 1]
        )
    )


def _multicast(cursor: Cursor, has_context: int, mode: int) -> str | None:
    inline = cursor.take(6 if has_context else (16, 6, 4, 1)[mode])
    if has_context:
        return None
    scope, group = (b"\x02", inline) if mode == 3 else (inline[:1], inline[1:])
    return str(IPv6Address(inline if mode == 0 else b"\xff" + scope + group.rjust(14, b"\0")))


def _compressed_udp(cursor: Cursor) -> tuple[list[int], int | None]:
    if (how := cursor.byte()) >> 3 != 0b11110:
        raise Malformed("a compressed IPv6 extension header is not read")
    if how & 3 == 3:
        ports = [0xF0B0 + half for half in divmod(cursor.byte(), 16)]
    else:
        ports = [0xF000 + cursor.byte() if how & bit else int.from_bytes(cursor.take(2)) for bit in (2, 1)]
    place = None if how & 4 else cursor.place
    cursor.take(0 if how & 4 else 2)
    return ports, place


def read_headers(cursor: Cursor, pan: str, origin: str, final: str) -> Headers:
    """Leaves the cursor at the UDP payload; or for another protocol, after the IPv6 header."""
    ends: list[str | None]
    if cursor.rest[:1] == b"\x41":
        protocol, is_compressed = _WHOLE.read(cursor.take(1 + _WHOLE.size), 1)["next"], False
        ends = [str(IPv6Address(cursor.take(16))) for _ in range(2)]
    else:
        how = _IPHC.read(cursor.take(_IPHC.size))
        cursor.take(how["cid"] + (4, 3, 1, 0)[how["traffic"]])
        protocol, is_compressed = _UDP if how["nh"] else cursor.byte(), how["nh"]
        cursor.take(not how["hops"])
        ends = [_unicast(cursor, how["sac"], how["sam"], _interface(pan, origin))]
        ends.append(
            _multicast(cursor, how["dac"], how["dam"])
            if how["multicast"]
            else _unicast(cursor, how["dac"], how["dam"], _interface(pan, final))
        )
    fields: Fields = {"ipv6": {"source": ends[0], "destination": ends[1], "protocol": protocol}}
    if protocol != _UDP:
        return Headers(fields, _IPV6_BYTES, None)
    if is_compressed:
        ports, checksum_at = _compressed_udp(cursor)
    else:
        ports, checksum_at = [int.from_bytes(cursor.take(2)) for _ in range(4)][:2], cursor.place - 2
    return Headers(
        fields | {"udp": {"source_port": ports[0], "destination_port": ports[1]}}, _IPV6_BYTES + _UDP_BYTES, checksum_at
    )


def unwrap(payload: bytes) -> tuple[Fields, bytes] | None:
    """The wrapper is known by its form, since makers use different ports."""
    if len(payload) <= WRAPPER.size or (wrapper := WRAPPER.read(payload))["version"] != 1:
        return None
    return (wrapper, payload[WRAPPER.size :]) if wrapper["length"] == len(payload) - WRAPPER.size else None
