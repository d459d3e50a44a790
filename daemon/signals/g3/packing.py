"""G3's frames as IEEE 802.15.4, in the form that Wireshark reads rightly.

G3 states frame version 0, and then uses the security header of version 1, so a secured frame is marked as version 1.
Wireshark knows no segments, so the last one carries the whole message, and the others only their addresses.
"""

from gridsniff.daemon.records.text import Packed
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.mac.messages import Segments
from gridsniff.dsp.stream import Fields

NO_FCS, DAMAGED = 230, 148  # link types; the second is for private use, so that no dissector tries such bytes
_SECURED, _TYPE, _DATA, _VERSION_1 = 0x08, 0x07, 1, 0x10
_SECURITY_BYTES = 6


def _in_clear(header: bytes, has_security: bool) -> bytes:
    return bytes((header[0] & ~_SECURED,)) + header[1 : len(header) - _SECURITY_BYTES * has_security]


def _as_version_1(header: bytes) -> bytes:
    return (
        header[:1] + bytes((header[1] | _VERSION_1,)) + header[2:]
        if header[0] & _SECURED and not header[1] & 0x30
        else header
    )


class Packer:
    def __init__(self) -> None:
        self._lines: BoundedDict[tuple[object, object], Segments] = BoundedDict(1024)

    def pack(self, record: Fields) -> Packed | None:
        """An ACK has no MAC frame."""
        mpdu = bytes.fromhex(record["mpdu"])
        if len(mpdu) <= frames.SEGMENT.size:
            return None
        whole = mpdu + bytes(frames.FCS_BYTES) if "withheld_bytes" in record else mpdu
        if not (frame := frames.dissect(whole)) or record.get("integrity") == "bad":
            return Packed(DAMAGED, "G3-PLC frames that failed their check", mpdu)
        header, segment = mpdu[frames.SEGMENT.size : frame.start], frame.mac["segment"]
        message = self._lines.use((record.get("node"), record.get("source")), Segments).add(mpdu, frame)
        if "withheld_bytes" in record and not segment["count"]:
            data = _as_version_1(header)
        elif message is None:
            data = bytes((header[0] & ~_TYPE & ~_SECURED | _DATA,)) + _in_clear(header, "security" in frame.mac)[1:]
        elif isinstance(plain := record.get("plaintext"), str):
            data = _in_clear(message.header, bool(message.security)) + bytes.fromhex(plain)
        else:
            data = _as_version_1(message.header) + message.payload
        return Packed(NO_FCS, "G3-PLC MAC", data, data == header + frame.payload)
