"""Publishes the spool in order, and the retained topics beside it."""

import time
from collections.abc import Callable

from paho.mqtt.client import Client

from gridsniff.daemon.mqtt.connection import Acknowledged, Connected
from gridsniff.daemon.mqtt.link import Link
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.node.spool.entry import Entry
from gridsniff.daemon.node.spool.queue import Spool
from gridsniff.dsp.stream import Fields

_LARGEST_WINDOW = 100
_NEVER_ACCEPTABLE = ("Payload format invalid", "Topic name invalid", "Packet too large")
_RETRY_REFUSED_S = 5.0
_MOST_UNSENT_BULK = 64


class Publisher:
    def __init__(self, settings: MqttSettings, node: str, spool: Spool, wake: Callable[[], None]) -> None:
        self._settings, self._spool = settings, spool
        self._availability = f"gridsniff/{node}/availability"
        self.link = Link(settings, f"gridsniff-{node}", self._leave_will, wake)
        self._retained = {self._availability: b"online"}
        self._stale: dict[str, None] = {}  # retained topics that the broker lacks, in order
        self._waiting: dict[int, tuple[str, Entry | None]] = {}
        self._refused: dict[str, str] = {}
        self._bulk: list[Callable[[], bool]] = []
        self._window = 1
        self._progress_s = self._paused_until_s = self._paid_s = 0.0
        self.published = self.bulk_dropped = 0

    def _leave_will(self, client: Client) -> None:
        client.will_set(self._availability, b"offline", qos=1, retain=True)

    def retain(self, topic: str, payload: bytes) -> None:
        self._retained[topic], self._stale[topic] = payload, None

    def send_bulk(self, topic: str, payload: bytes) -> None:
        """At most once, and only while the link keeps up."""
        self._bulk = [is_sent for is_sent in self._bulk if not is_sent()]
        if self.link.connected and len(self._bulk) < _MOST_UNSENT_BULK:
            info = self.link.client.publish(topic, payload)
            self._bulk.append(lambda: bool(info.rc) or info.is_published())
        else:
            self.bulk_dropped += 1

    def _send(self, topic: str, payload: bytes, entry: Entry | None, now_s: float) -> None:
        if not self._waiting:
            self._progress_s = now_s
        self._waiting[self.link.client.publish(topic, payload, qos=1, retain=entry is None).mid] = (topic, entry)

    def _acknowledged(self, event: Acknowledged, now_s: float) -> None:
        if event.message_id not in self._waiting:
            return
        topic, entry = self._waiting.pop(event.message_id)
        self._progress_s = now_s
        if event.refusal is None:
            self._refused.pop(topic, None)
            if entry:
                self._spool.acknowledge(entry)
                self.published += 1
        elif entry and event.refusal in _NEVER_ACCEPTABLE:
            self._spool.acknowledge(entry, rejected=True)
        else:
            self._refused[topic] = event.refusal
            self._paused_until_s = now_s + _RETRY_REFUSED_S
            if entry:
                self._spool.rewind()
            else:
                self._stale[topic] = None

    def poll(self, now_s: float) -> None:
        for event in self.link.poll(now_s):
            if isinstance(event, Connected):
                self._window, self._stale = min(event.window, _LARGEST_WINDOW), dict.fromkeys(self._retained)
                self._waiting.clear()
                self._bulk.clear()
                self._spool.rewind()
            elif isinstance(event, Acknowledged):
                self._acknowledged(event, now_s)
        if not self.link.connected:
            return
        # Status goes out regularly, so this also notices a half-open link and a dead network thread.
        if self._waiting and now_s - self._progress_s > self._settings.ack_timeout_s:
            self.link.drop("the broker has stopped acknowledging messages", now_s)
            return
        paused = now_s < self._paused_until_s
        for topic in [topic for topic in self._stale if not (paused and topic in self._refused)]:
            if len(self._waiting) < self._window:
                del self._stale[topic]
                self._send(topic, self._retained[topic], None, now_s)
        if paused and not self._refused.keys() <= self._retained.keys():
            return
        self._paid_s = max(self._paid_s, now_s - 0.25)
        allowed = int((now_s - self._paid_s) * self._settings.drain_per_s)
        for entry in self._spool.take(min(self._window - len(self._waiting), allowed)):
            self._paid_s += 1 / self._settings.drain_per_s
            self._send(entry.topic, entry.payload, entry, now_s)

    @property
    def error(self) -> str | None:
        if self.link.connected and self._refused:
            topic, refusal = next(iter(self._refused.items()))
            advice = "its ACL must let this user write there" if refusal == "Not authorized" else "see its log"
            return f"the broker refuses messages on {topic} ({refusal}); {advice}"
        return self.link.error

    def describe(self) -> Fields:
        return {
            "url": self._settings.public_url,
            "connected": self.link.connected,
            "protocol": ("5" if self.link.version_5 else "3.1.1") if self.link.connected else None,
            "error": self.error,
            "connections": self.link.connections,
            "published": self.published,
            "stream_batches_dropped": self.bulk_dropped,
        }

    def _settle(self, done: Callable[[], bool], seconds: float) -> None:
        deadline_s = time.monotonic() + seconds
        while self.link.connected and not done() and time.monotonic() < deadline_s:
            self.poll(time.monotonic())
            time.sleep(0.002)

    def close(self) -> None:
        """Send what is left if that is quick, and say goodbye."""
        self._settle(lambda: not self._spool.waiting, 1.0)
        self.retain(self._availability, b"offline")

        def said() -> bool:
            return not self._stale and all(entry for _, entry in self._waiting.values())

        self._settle(said, 1.0)
        self.link.close(politely=said())
