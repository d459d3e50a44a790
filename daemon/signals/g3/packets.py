"""G3's frames in a pcap, as IEEE 802.15.4. That form has no segment control and another FCS, so both are made anew."""

import re

from gridsniff.daemon.signals.g3.packing import DAMAGED, NO_FCS
from gridsniff.dsp.g3.mac import frames
from gridsniff.hw.captures.pcap import Packet

_TRAILER_BYTES = {195: 2, 230: 0}  # by link type
_AS_SENT = re.compile(r" mpdu=((?:[0-9a-f]{2})+)")  # in the comment of an export that had to change the frame
_TAP = 283  # a header of its own comes first
_TAP_FCS_BYTES = (0, 2, 4)
_ACK_FRAME, _ACK_BYTES = 2, 3
_LONGEST_SEGMENT = 1023


def _without_tap(data: bytes) -> tuple[bytes, int]:
    """Also gives the length of the FCS, which the entry of type 0 states."""
    end, place, trailer = int.from_bytes(data[2:4], "little"), 4, 0
    while place + 5 <= min(end, len(data)):
        if data[place : place + 2] == b"\0\0" and data[place + 4] < len(_TAP_FCS_BYTES):
            trailer = _TAP_FCS_BYTES[data[place + 4]]
        place += 4 + (int.from_bytes(data[place + 2 : place + 4], "little") + 3) // 4 * 4
    return data[end:], trailer


class Packets:
    def __init__(self) -> None:
        self._checks: dict[int, bytes] = {}  # the FCS of the last frame with each sequence number

    def _mpdu(self, body: bytes, is_damaged: bool) -> bytes:
        if len(body) == _ACK_BYTES and body[0] & 7 == _ACK_FRAME:  # G3's ACK names its frame by the FCS
            return self._checks.get(body[2], bytes(frames.FCS_BYTES))
        found = frames.dissect(frames.SEGMENT.pack() + body + bytes(frames.FCS_BYTES))
        length = frames.SEGMENT.size + len(body) - found.start if found else 0
        mpdu = frames.with_fcs(frames.SEGMENT.pack(last=1, length=min(length, _LONGEST_SEGMENT)) + body)
        if is_damaged:
            return mpdu[:-1] + bytes((mpdu[-1] ^ 0xFF,))
        self._checks[body[2]] = mpdu[-frames.FCS_BYTES :]
        return mpdu

    def take(self, packet: Packet) -> list[Packet]:
        if packet.link_type == DAMAGED and "integrity=" in packet.comment:
            return [packet]
        if packet.link_type == NO_FCS and (as_sent := _AS_SENT.search(packet.comment)):
            mpdu = bytes.fromhex(as_sent[1])
            return [packet._replace(data=mpdu, length=len(mpdu) + max(0, packet.length - len(packet.data)))]
        if packet.link_type == _TAP:
            body, trailer = _without_tap(packet.data)
        elif packet.link_type in _TRAILER_BYTES:
            body, trailer = packet.data, _TRAILER_BYTES[packet.link_type]
        else:
            return []
        withheld = max(0, packet.length - len(packet.data))
        if len(body := body[: len(body) - (0 if withheld else trailer)]) < _ACK_BYTES:
            return []
        is_damaged = " integrity=bad" in f" {packet.comment}"
        mpdu = frames.SEGMENT.pack(last=1) + body if withheld else self._mpdu(body, is_damaged)
        return [packet._replace(data=mpdu, length=len(mpdu) + withheld)]
