"""The little of MPEG-2 transport that one-seg needs: service names, and a PAT where the broadcast sends none."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gridsniff.dsp.coding.crc import crc32
from gridsniff.dsp.isdbt.layout import PACKET_BYTES, SYNC_BYTE
from gridsniff.dsp.stream import Array
from gridsniff.dsp.text import printable

PAT_PID, SDT_PID, ONE_SEG_PMT_PIDS = 0x0000, 0x0011, range(0x1FC8, 0x1FD0)
PAT_TABLE, PMT_TABLE, SDT_TABLE = 0x00, 0x02, 0x42
SERVICE_DESCRIPTOR = 0x48
_MOST_SERVICES = 64
_HAS_TABLES = np.isin(np.arange(1 << 16), (PAT_PID, SDT_PID, *ONE_SEG_PMT_PIDS))


def section_packet(pid: int, counter: int, table: int, extension: int, body: bytes, version: int = 0) -> bytes:
    section = (
        bytes((table,))
        + (0xB000 | len(body) + 9).to_bytes(2)
        + extension.to_bytes(2)
        + bytes((0xC1 | version % 32 << 1, 0, 0))
        + body
    )
    start = bytes((SYNC_BYTE, 0x40 | pid >> 8, pid & 0xFF, 0x10 | counter % 16, 0))
    return (start + section + crc32(section, 0xFFFFFFFF).to_bytes(4)).ljust(PACKET_BYTES, b"\xff")


def _text(name: bytes) -> str:
    """DVB's mark for UTF-8, and otherwise Latin-9 as Brazil uses it."""
    if name[:1] == b"\x15":
        return printable(name[1:])
    return printable(name[3 if name[:1] == b"\x10" else name[:1] < b" " :].decode("iso8859-15"))


def _service_names(section: bytes) -> Iterator[tuple[int, str]]:
    rest = section[11:-4]
    with suppress(IndexError):
        while rest:
            end = 5 + (int.from_bytes(rest[3:5]) & 0xFFF)
            descriptors = rest[5:end]
            while descriptors:
                if descriptors[0] == SERVICE_DESCRIPTOR:
                    name = descriptors[4 + descriptors[3] :]
                    yield int.from_bytes(rest[:2]), _text(name[1 : 1 + name[0]])
                descriptors = descriptors[2 + descriptors[1] :]
            rest = rest[end:]


class Programs:
    def __init__(self) -> None:
        self.services: dict[int, str] = {}
        self._partial: dict[int, bytes] = {}
        self._programs: dict[int, int] = {}  # by their PMT's PID
        self._has_pat = False
        self._added = 0

    def _sections(self, pid: int, packet: bytes) -> Iterator[bytes]:
        payload = packet[5 + packet[4] :] if packet[3] & 0x20 else packet[4:]
        pieces = [self._partial.pop(pid) + payload[bool(packet[1] & 0x40) :]] if pid in self._partial else []
        for data in pieces + ([payload[1 + payload[0] :]] if packet[1] & 0x40 and payload else []):
            self._partial.pop(pid, None)
            while data and data[0] != 0xFF:
                if len(data) < 3 or len(data) < (size := 3 + (int.from_bytes(data[1:3]) & 0xFFF)):
                    self._partial[pid] = data
                    break
                if size >= 12 and crc32(data[:size], 0xFFFFFFFF) == 0:
                    yield data[:size]
                data = data[size:]

    def _pat(self) -> bytes:
        body = b"".join(
            number.to_bytes(2) + (0xE000 | pid).to_bytes(2) for pid, number in sorted(self._programs.items())
        )
        self._added += 1
        return section_packet(PAT_PID, self._added, PAT_TABLE, 1, body, version=sum(self._programs.values()))

    def process(self, packets: Array) -> bytes:
        pids = (packets[:, 1].astype(np.int64) & 0x9F) << 8 | packets[:, 2]  # the error flag spoils the match
        pieces, done = [], 0
        for place in _HAS_TABLES[pids].nonzero()[0].tolist():
            pid = int(pids[place])
            self._has_pat |= pid == PAT_PID
            for section in self._sections(pid, packets[place].tobytes()):
                if pid == SDT_PID and section[0] == SDT_TABLE and len(self.services) < _MOST_SERVICES:
                    self.services.update(_service_names(section))
                elif pid in ONE_SEG_PMT_PIDS and section[0] == PMT_TABLE:
                    # A PAT comes at least as often as a PMT, so by the second PMT it is clear that there is none.
                    if pid in self._programs and not self._has_pat:
                        pieces += [packets[done:place].tobytes(), self._pat()]
                        done = place
                    self._programs[pid] = int.from_bytes(section[3:5])
        return b"".join((*pieces, packets[done:].tobytes()))
