"""Finds the UDP datagram in a captured packet, and names what other packets hold.

Every packet of a night passes through here, so the few header fields are read in place.
"""

from typing import NamedTuple

from gridsniff.hw.captures.pcap import Packet

# Where each link type has its EtherType, and where its payload starts. Some have the IP header and no EtherType.
_WITH_ETHER_TYPE = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
_BARE_IP = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8")
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_UDP = 17
_PROTOCOL_NAMES = {1: "ICMP", 2: "IGMP", 6: "TCP", 17: "fragments of UDP", 58: "ICMPv6"}
_LINK_NAMES = {
    9: "PPP",
    105: "Wi-Fi",
    127: "Wi-Fi",
    187: "Bluetooth",
    201: "Bluetooth",
    220: "USB",
    227: "CAN",
    249: "USB",
}


class Datagram(NamedTuple):
    port: int  # of its destination
    payload: bytes
    length: int  # of the payload, before the capture cut it


def _ip_start(packet: Packet) -> int | None:
    if packet.link_type not in _WITH_ETHER_TYPE:
        return _BARE_IP.get(packet.link_type)
    place, start = _WITH_ETHER_TYPE[packet.link_type]
    while (ether_type := packet.data[place : place + 2]) in _VLAN_TAGS:
        place, start = start + 2, start + 4
    return start if ether_type in _IP_TYPES else None


def _transport(packet: Packet) -> tuple[int, int | None] | None:
    """The IP protocol's number, and where its header starts; a fragment has none that can be used."""
    data, start = packet.data, _ip_start(packet)
    if start is None or len(data) < start + 20:
        return None
    if data[start] >> 4 == 6:
        return data[start + 6], start + 40
    is_fragment = data[start + 6] & 0x3F or data[start + 7]
    return data[start + 9], None if is_fragment else start + 4 * (data[start] & 15)


def datagram(packet: Packet) -> Datagram | None:
    protocol, start = _transport(packet) or (None, None)
    if protocol != _UDP or start is None or len(data := packet.data) < start + 8:
        return None
    length = data[start + 4] << 8 | data[start + 5]  # Ethernet pads short packets
    return Datagram(data[start + 2] << 8 | data[start + 3], data[start + 8 : start + length], length - 8)


def describe(packet: Packet) -> str:
    if found := datagram(packet):
        return f"UDP to port {found.port}"
    if transport := _transport(packet):
        return _PROTOCOL_NAMES.get(transport[0], f"IP protocol {transport[0]}")
    if packet.link_type in _WITH_ETHER_TYPE:
        place = _WITH_ETHER_TYPE[packet.link_type][0]
        return "ARP" if (kind := packet.data[place : place + 2].hex()) == "0806" else f"Ethernet type {kind}"
    return _LINK_NAMES.get(packet.link_type, f"link type {packet.link_type}")
