"""The node's retained topics: what each should hold, in parts if need be, and which old ones to clear."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from gridsniff.daemon.mqtt import parts
from gridsniff.daemon.node.publishing.message import Message
from gridsniff.daemon.records.files import write_atomically

_SMALLEST_PART = 256
_STRIKES = 2


class Retained:
    def __init__(self, broker: str, ledger: Path | None, in_use: Iterable[str]) -> None:
        """`ledger` lists what is retained at the broker. All but the topics `in_use` are left over from an old name."""
        self._broker, self._ledger = broker, ledger
        self._wanted: dict[str, bytes] = {}
        self._due: dict[str, bytes] = {}  # as they go out, in order
        self._held = self._read_ledger()
        self._saved = set(self._held)
        self._strikes: dict[str, int] = {}
        self._stated_bytes = self._found_bytes = 1 << 28
        kept = set(in_use)
        self._old = {topic for topic in self._held if parts.whole_topic(topic) not in kept}

    def _read_ledger(self) -> set[str]:
        with suppress(OSError, ValueError, LookupError, TypeError):
            saved = json.loads(self._ledger.read_bytes()) if self._ledger else {}
            if saved["version"] == 1 and saved["broker"] == self._broker:
                return {topic for topic in saved["topics"] if isinstance(topic, str) and not set(topic) & {"+", "#"}}
        return set()

    def save(self) -> None:
        if self._ledger and self._held != self._saved:
            with suppress(OSError):
                saved = {"version": 1, "broker": self._broker, "topics": sorted(self._held)}
                write_atomically(self._ledger, json.dumps(saved).encode())
            self._saved = set(self._held)

    @property
    def is_due(self) -> bool:
        return bool(self._due)

    def put(self, topic: str, payload: bytes) -> None:
        self._wanted[topic] = payload
        largest = min(self._stated_bytes, self._found_bytes)
        pieces = (
            {topic: payload} if parts.packet_bytes(topic, payload) <= largest else parts.split(topic, payload, largest)
        )
        for stale in [due for due in self._due if parts.whole_topic(due) == topic and due not in pieces]:
            del self._due[stale]
        self._due |= pieces
        self._due |= {held: b"" for held in self._held if parts.whole_topic(held) == topic and held not in pieces}

    def clear_old(self, topics: Iterable[str]) -> None:
        self._old.update(new := [topic for topic in topics if topic not in self._old])
        self._due |= dict.fromkeys(new, b"")

    def start_again(self, max_packet_bytes: int | None, can_retain: bool) -> None:
        """For a new connection."""
        self._stated_bytes, self._due = max_packet_bytes or 1 << 28, {}
        if not can_retain:
            self._held, self._old = set(), set()
        for topic, payload in list(self._wanted.items()):
            self.put(topic, payload)
        self._due |= dict.fromkeys(sorted(self._old), b"")

    def next(self, is_open: Callable[[str], bool]) -> Message | None:
        topic = next(filter(is_open, self._due), None)
        return None if topic is None else Message(topic, self._due.pop(topic))

    def again(self, message: Message) -> None:
        if message.payload:
            self._due.setdefault(message.topic, message.payload)
        else:  # tidying up is not worth insisting on
            self.delivered(message, True)

    def delivered(self, message: Message, is_kept: bool) -> None:
        self._strikes.pop(message.topic, None)
        self._old.discard(message.topic)
        (self._held.add if message.payload and is_kept else self._held.discard)(message.topic)

    def strike(self, message: Message) -> None:
        """It ended the connection, or was passed over. If that goes on, it is probably too large."""
        if not message.payload:
            self.again(message)
            return
        self._strikes[message.topic] = self._strikes.get(message.topic, 0) + 1
        if self._strikes[message.topic] >= _STRIKES and message.size > _SMALLEST_PART:
            self._found_bytes = max(_SMALLEST_PART, message.size // 2)
            self._strikes.clear()
        if (topic := parts.whole_topic(message.topic)) in self._wanted:
            self.put(topic, self._wanted[topic])
