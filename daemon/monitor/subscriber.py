"""Receives a fleet's messages, and subscribes again after every outage."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from paho.mqtt.client import Client, MQTTMessage

from gridsniff.daemon.mqtt.connection import Acknowledged, Connected
from gridsniff.daemon.mqtt.link import Link
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.records.envelope import TOPICS
from gridsniff.dsp.errors import InputError

_MOST_QUEUED = 20_000


class Subscriber:
    def __init__(self, settings: MqttSettings, nodes: tuple[str, ...] = (), group: str | None = None) -> None:
        """Watchers of one `group` split the records between them; each still gets every node's state."""
        share = f"$share/{group}/" if group else ""
        spooled = [topic for kind, topic in TOPICS.items() if kind != "topology"]
        self._filters = [
            topic
            for node in nodes or ("+",)
            for topic in (
                *(f"gridsniff/{node}/{name}" for name in ("availability", "status", "+/topology")),
                *(f"{share}gridsniff/{node}/+/{name}" for name in spooled),
            )
        ]
        self._messages: deque[MQTTMessage] = deque()
        self._news = threading.Event()
        self.link = Link(settings, f"gridsniff-watch-{secrets.token_hex(4)}", self._prepare, self._news.set)
        self.subscribed = False

    def _prepare(self, client: Client) -> None:
        client.on_message = self._on_message

    def _on_message(self, client: Client, userdata: Any, message: MQTTMessage) -> None:
        while len(self._messages) >= _MOST_QUEUED:  # unacknowledged, the rest waits at the broker
            time.sleep(0.01)
        self._messages.append(message)
        if not self._news.is_set():
            self._news.set()

    def poll(self, timeout_s: float) -> Iterator[tuple[str, bytes]]:
        """The topics and payloads that have come, waiting up to `timeout_s` for the first."""
        for event in self.link.poll(time.monotonic()):
            if isinstance(event, Connected):
                self.link.client.subscribe([(topic, 1) for topic in self._filters])
            elif isinstance(event, Acknowledged) and event.refusal:
                raise InputError(
                    f"the broker refused the subscription ({event.refusal}); check its ACL for gridsniff/#"
                )
            self.subscribed = isinstance(event, Acknowledged)
        self._news.wait(timeout_s)
        self._news.clear()
        for _ in range(len(self._messages)):
            message = self._messages.popleft()
            yield message.topic, bytes(message.payload)
