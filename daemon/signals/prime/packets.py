"""PRIME's PDUs in a pcap: gridsniff's own link type, or UDP as concentrators mirror them."""

from gridsniff.daemon.signals.prime.text import TEXT
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.prime.mac.dissect import fitting_versions
from gridsniff.dsp.prime.mac.integrity import Key, Subnets, can_vouch, is_generic
from gridsniff.hw.captures.datagrams import datagram
from gridsniff.hw.captures.pcap import Packet

_MOST_PORTS, _MOST_WAITING = 1024, 64


def _as_sent(pdu: bytes) -> bytes:
    """A PDU's first two bits never reach the line, and no check covers them. Some concentrators set them."""
    return bytes((pdu[0] & 0x3F,)) + pdu[1:] if pdu[0] > 0x3F else pdu


class Packets:
    """A port carries PRIME once a beacon's CRC passes there, or two PDUs give the same subnet."""

    def __init__(self) -> None:
        self._proven: set[int] = set()
        self._waiting: BoundedDict[int, list[Packet]] = BoundedDict(_MOST_PORTS)
        self._beacons = Subnets()

    def _proves(self, pdu: bytes, waiting: list[Packet]) -> bool:
        if not is_generic(pdu):
            return self._beacons.check(pdu).key is not None
        key = Key.of_pdu(pdu)
        return can_vouch(pdu) and any(
            is_generic(one.data) and one.data != pdu and Key.of_pdu(one.data) == key for one in waiting
        )

    def take(self, packet: Packet) -> list[Packet]:
        """The packets whose data is now known to be a PDU."""
        if packet.link_type == TEXT.link_type:
            return [packet._replace(data=_as_sent(packet.data))] if packet.data else []
        if not (found := datagram(packet)) or not found.payload:
            return []
        inner = Packet(packet.time_s, TEXT.link_type, pdu := _as_sent(found.payload), found.length)
        if found.port in self._proven:
            return [inner]
        if not (fitting_versions(pdu) if is_generic(pdu) else self._beacons.check(pdu).integrity == "ok"):
            return []
        waiting = self._waiting.pop(found.port, [])
        if self._proves(pdu, waiting):
            self._proven.add(found.port)
            return [*waiting, inner]
        self._waiting[found.port] = [*waiting[-_MOST_WAITING:], inner]
        return []
