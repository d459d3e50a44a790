"""Joins the SAR segments of one direction of one connection, through repeats and losses."""

from typing import NamedTuple

FIRST, MIDDLE, LAST, LAST_WITH_CRC = range(4)
_IDS = 64
_PATIENCE_S = 120.0


class Segment(NamedTuple):
    kind: int
    number: int  # on the first, how many follow; on the others, their place among those
    data: bytes


class Reassembler:
    """With ARQ, segments are filed by packet id and may come in any order. Without, they must come in order."""

    def __init__(self) -> None:
        self._filed: dict[int, Segment] = {}
        self._done: set[int] = set()
        self._newest = 0
        self._heard_s = 0.0

    def add(self, segment: Segment, packet_id: int | None, now_s: float) -> list[Segment] | None:
        """The message that this segment completes, if any."""
        if now_s - self._heard_s > _PATIENCE_S:
            self._forget_all()
        self._heard_s = now_s
        if packet_id is None:
            packet_id = self._place_in_order(segment)
            if packet_id is None:
                return None
        elif not self._admit(segment, packet_id):
            return None
        self._filed[packet_id] = segment
        return self._complete((packet_id - (0 if segment.kind == FIRST else segment.number + 1)) % _IDS, packet_id)

    def _admit(self, segment: Segment, packet_id: int) -> bool:
        """False for a repeat. Ids come round again, so those that the newest passes over are of an older round."""
        ahead = (packet_id - self._newest) % _IDS
        if 0 < ahead <= _IDS // 2:
            self._forget(range(self._newest + 1, self._newest + ahead + 1))
            self._newest = packet_id
        elif self._filed.get(packet_id) == segment:
            return False
        elif packet_id in self._filed or not self._filed:
            self._forget_all()
            self._newest = packet_id
        return True

    def _place_in_order(self, segment: Segment) -> int | None:
        place = 0 if segment.kind == FIRST else segment.number + 1
        if place and self._filed.get(place) == segment:
            return None
        if place != len(self._filed):
            self._forget_all()
        return place if place == len(self._filed) < _IDS else None

    def _forget_all(self) -> None:
        self._filed.clear()
        self._done.clear()

    def _forget(self, ids: range) -> None:
        for packet_id in ids:
            self._filed.pop(packet_id % _IDS, None)
            self._done.discard(packet_id % _IDS)

    def _complete(self, first_id: int, newest_id: int) -> list[Segment] | None:
        first = self._filed.get(first_id)
        if (
            first is None
            or first.kind != FIRST
            or first_id in self._done
            or (newest_id - first_id) % _IDS > first.number
        ):
            return None
        message = [first]
        for place in range(first.number):
            segment = self._filed.get((first_id + 1 + place) % _IDS)
            if segment is None or segment.number != place or min(segment.kind, LAST) != 1 + (place == first.number - 1):
                return None
            message.append(segment)
        self._done.add(first_id)
        return message
