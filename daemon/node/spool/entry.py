"""One spooled message. On disk it frames and checks itself, so it can be found even in a wrecked database.

magic 4 | CRC-32 of the rest 4 | sequence number 8 | length of what follows 4 | topic | newline | payload
"""

import struct
import zlib
from dataclasses import dataclass

MAGIC = b"\xffGS1"  # 0xff never occurs in JSON or in a topic
_HEAD = struct.Struct(">4sIQI")
_LONGEST = 1 << 24


@dataclass(slots=True, eq=False)
class Entry:
    sequence: int
    topic: str
    payload: bytes

    def pack(self) -> bytes:
        body = self.topic.encode() + b"\n" + self.payload
        rest = _HEAD.pack(MAGIC, 0, self.sequence, len(body))[8:] + body
        return MAGIC + zlib.crc32(rest).to_bytes(4) + rest


def packed_size(head: bytes) -> int:
    """From an entry's first bytes; 0 if they cannot be one's."""
    length = _HEAD.unpack_from(head)[3] if len(head) >= _HEAD.size else _LONGEST
    return _HEAD.size + length if length < _LONGEST else 0


def unpack(packed: object) -> Entry | None:
    if not isinstance(packed, bytes) or len(packed) != packed_size(packed) or not packed:
        return None
    magic, check, sequence, _ = _HEAD.unpack_from(packed)
    if magic != MAGIC or check != zlib.crc32(packed[8:]):
        return None
    topic, _, payload = packed[_HEAD.size :].partition(b"\n")
    return Entry(sequence, topic.decode(), payload)
