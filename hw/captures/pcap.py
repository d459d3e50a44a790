"""Packets from pcap and pcapng files, with their times. dpkt reads each file header and block.

pcap:    file header 24 | for each packet: seconds 4, ticks 4, bytes kept 4, length 4, bytes
pcapng:  blocks of type 4, length 4, body, length 4. A section names its byte order, and numbers its own interfaces

The loops are here since dpkt's readers take one section and one interface, and do not notice a file that is cut.
"""

import re
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from gridsniff.dsp.errors import InputError

MAGIC = re.compile(rb"\xa1\xb2(\xc3\xd4|\x3c\x4d|\xcd\x34)|(\xd4\xc3|\x4d\x3c|\x34\xcd)\xb2\xa1|\n\r\r\n")
MAX_BLOCK_BYTES = 1 << 24
_SECTION = b"\n\r\r\n"
_LINK_TYPE_MASK = 0xFFFF  # the other bits tell of a frame check sequence


class Packet(NamedTuple):
    time_s: float
    link_type: int
    data: bytes
    length: int  # before the capture cut it
    comment: str = ""


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int


class _Damaged(Exception):
    pass


def _take(stream: IO[bytes], count: int) -> bytes:
    if not 0 <= count <= MAX_BLOCK_BYTES:
        raise _Damaged("a length in it makes no sense")
    if len(data := stream.read(count)) < count:
        raise _Damaged("it ends in the middle of a packet")
    return data


def _classic(stream: IO[bytes], magic: bytes) -> Iterator[Packet]:
    from dpkt import pcap

    file_header = (pcap.FileHdr if magic[0] == 0xA1 else pcap.LEFileHdr)(magic + _take(stream, 20))
    order, size = ">" if magic[0] == 0xA1 else "<", len(pcap.MAGIC_TO_PKT_HDR[int.from_bytes(magic)]())
    # Every packet of a night has this header, and dpkt would make an object of each.
    read_header, link_type = struct.Struct(order + "IIII").unpack_from, file_header.linktype & _LINK_TYPE_MASK
    ticks_per_s = 1e9 if file_header.magic == pcap.TCPDUMP_MAGIC_NANO else 1e6
    while header := stream.read(size):
        seconds, ticks, kept, length = read_header(
            header if len(header) == size else header + _take(stream, size - len(header))
        )
        yield Packet(seconds + ticks / ticks_per_s, link_type, _take(stream, kept), length)


def _interface(block: Any, order: str) -> _Interface:
    from dpkt import pcapng

    options = {option.code: option.data for option in block.opts}
    (resolution,) = options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\6")
    (offset_s,) = struct.unpack(order + "q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    return _Interface(block.linktype, (2 if resolution & 0x80 else 10) ** (resolution & 0x7F), offset_s)


def _next_generation(stream: IO[bytes], kind: bytes) -> Iterator[Packet]:
    from dpkt import UnpackError, pcapng

    classes = {
        pcapng.PCAPNG_BT_IDB: {">": pcapng.InterfaceDescriptionBlock, "<": pcapng.InterfaceDescriptionBlockLE},
        pcapng.PCAPNG_BT_EPB: {">": pcapng.EnhancedPacketBlock, "<": pcapng.EnhancedPacketBlockLE},
        pcapng.PCAPNG_BT_PB: {">": pcapng.PacketBlock, "<": pcapng.PacketBlockLE},
    }
    order, interfaces = "<", list[_Interface]()
    while kind:
        head = kind + _take(stream, 12 - len(kind))
        if kind == _SECTION:
            order, interfaces = ">" if head[8] == 0x1A else "<", []
        number, length = struct.unpack_from(order + "II", head)
        whole = head + _take(stream, length - len(head))
        try:
            if number == pcapng.PCAPNG_BT_IDB:
                interfaces.append(_interface(classes[number][order](whole), order))
            elif number in classes:
                block = classes[number][order](whole)
                link_type, ticks_per_s, offset_s = interfaces[block.iface_id]
                comment = next((one.text for one in block.opts if one.code == pcapng.PCAPNG_OPT_COMMENT), "")
                time_s = offset_s + (block.ts_high << 32 | block.ts_low) / ticks_per_s
                yield Packet(time_s, link_type, block.pkt_data, block.pkt_len, comment)
        except (UnpackError, struct.error, ValueError, IndexError) as fault:
            raise _Damaged("a block in it is damaged") from fault
        kind = stream.read(4)


def read_packets(stream: IO[bytes], damage: list[str]) -> Iterator[Packet]:
    """It stops where the file is cut or damaged, and says so in `damage`."""
    if not MAGIC.match(magic := stream.read(4)):
        raise InputError("it is no pcap or pcapng file; leave --format out, or correct its name")
    count = 0
    try:
        for packet in (_next_generation if magic == _SECTION else _classic)(stream, magic):
            count += 1
            yield packet
    except _Damaged as fault:
        damage.append(f"{fault}, after {count} packets")
