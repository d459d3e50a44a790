"""A retained message that is too large for the broker travels compressed, as TOPIC/part/0, TOPIC/part/1 and so on.

a part:  "1 CRC COUNT" newline, then its slice of the zlib stream        CRC is the whole stream's CRC-32, in hex
"""

import re
import zlib
from collections import OrderedDict

MAX_JOINED_BYTES = 64 << 20
_HEAD = re.compile(rb"1 ([0-9a-f]{8}) (\d{1,5})\n")
_TOPIC = re.compile(r"(.+/(?:status|topology))/part/(\d{1,5})")
_HEAD_BYTES, _TOPIC_BYTES = 17, 11


def packet_bytes(topic: str, payload: bytes) -> int:
    """Of a PUBLISH, at the most."""
    return 10 + len(topic.encode()) + len(payload)


def split(topic: str, payload: bytes, max_packet_bytes: int) -> dict[str, bytes]:
    packed = zlib.compress(payload)
    size = max(64, max_packet_bytes - packet_bytes(topic, b"") - _HEAD_BYTES - _TOPIC_BYTES)
    starts = range(0, len(packed), size)
    head = b"1 %08x %d\n" % (zlib.crc32(packed), len(starts))
    return {f"{topic}/part/{number}": head + packed[start : start + size] for number, start in enumerate(starts)}


def whole_topic(topic: str) -> str:
    return match[1] if (match := _TOPIC.fullmatch(topic)) else topic


class Joiner:
    def __init__(self) -> None:
        self._parts: OrderedDict[tuple[str, bytes], dict[int, bytes]] = OrderedDict()  # by topic and head
        self._bytes = 0

    def take(self, topic: str, payload: bytes) -> tuple[str, bytes] | None:
        """Any other message comes back as it is. Raises ValueError for parts that make no whole."""
        if not (place := _TOPIC.fullmatch(topic)):
            return topic, payload
        if not payload:
            return None
        if not (head := _HEAD.match(payload)) or int(place[2]) >= int(head[2]):
            raise ValueError(topic)
        key, number = (place[1], head[0]), int(place[2])
        parts = self._parts.setdefault(key, {})
        if number not in parts:
            parts[number] = payload[head.end() :]
            self._bytes += len(parts[number]) + 200
        if len(parts) < int(head[2]):
            while self._bytes > MAX_JOINED_BYTES:
                self._forget(next(iter(self._parts)))
            return None
        self._forget(key)
        inflater = zlib.decompressobj()
        try:
            whole = inflater.decompress(b"".join(parts[number] for number in sorted(parts)), MAX_JOINED_BYTES)
        except zlib.error as fault:
            raise ValueError(topic) from fault
        if not inflater.eof:
            raise ValueError(topic)
        return place[1], whole

    def _forget(self, key: tuple[str, bytes]) -> None:
        self._bytes -= sum(len(part) + 200 for part in self._parts.pop(key).values())
