"""Receives a fleet's messages, and subscribes again after every outage."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Collection, Iterator
from typing import Any

from paho.mqtt.client import Client, MQTTMessage

from gridsniff.daemon.mqtt.connection import Acknowledged, Connected
from gridsniff.daemon.mqtt.link import Link
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.records.envelope import TOPICS
from gridsniff.dsp.errors import InputError

_Receipt = tuple[Client, int, int]  # with the message's id and QoS
_MOST_QUEUED, _MOST_QUEUED_BYTES = 20_000, 16 << 20
_FILTERS_A_PACKET = 8  # AWS IoT's limit
_STATE = {"availability": ("availability",), "status": ("status", "status/part/+"), "topology": ("+/topology/#",)}


def topic_filters(prefix: str, nodes: tuple[str, ...], group: str | None, kinds: Collection[str]) -> dict[str, int]:
    """Each with its QoS. Watchers of one `group` split the records between them; each still gets every node's state."""
    share, filters = f"$share/{group}/" if group else "", dict[str, int]()
    for node in nodes or ("+",):
        for kind, names in _STATE.items():  # at QoS 0, old states do not crowd records out of a lasting session
            filters |= {f"{prefix}/{node}/{name}": int(kind in kinds) for name in names}
        filters |= {f"{share}{prefix}/{node}/+/{name}": 1 for kind, name in TOPICS.items() if kind not in _STATE}
    return filters


class Subscriber:
    def __init__(
        self,
        settings: MqttSettings,
        filters: dict[str, int],
        lasting_id: str | None = None,
        old_filters: Collection[str] = (),
    ) -> None:
        """With a `lasting_id` the broker keeps the session, and messages wait there until `acknowledge`."""
        self._prefix, self._filters, self._old_filters = settings.topic_prefix, list(filters.items()), list(old_filters)
        self._lasting = lasting_id is not None
        self._messages: deque[tuple[_Receipt, str, bytes, bool]] = deque()  # paho's own objects take ten times the room
        self._unacknowledged: list[_Receipt] = []
        self._news = threading.Event()
        self._unanswered = self._bytes_in = self._bytes_out = 0  # each count of bytes is one thread's to change
        client_id = settings.client_id or lasting_id or f"gridsniff-watch-{secrets.token_hex(4)}"
        self.link = Link(settings, client_id, self._news.set, lasting=self._lasting, on_message=self._on_message)
        self.caveat: str | None = None

    @property
    def subscribed(self) -> bool:
        return self.link.connected and not self._unanswered

    def _on_message(self, client: Client, userdata: Any, message: MQTTMessage) -> None:
        while len(self._messages) >= _MOST_QUEUED or self._bytes_in - self._bytes_out >= _MOST_QUEUED_BYTES:
            time.sleep(0.01)  # unacknowledged, the rest waits at the broker
        self._bytes_in += len(message.payload)
        try:
            topic = message.topic.removeprefix(self._prefix + "/")
        except UnicodeError:
            topic = ""
        self._messages.append(((client, message.mid, message.qos), topic, bytes(message.payload), bool(message.retain)))
        if not self._news.is_set():
            self._news.set()

    def _subscribe(self, allowed: Connected) -> None:
        starts = range(0, len(self._filters), _FILTERS_A_PACKET)
        for start in starts:
            self.link.client.subscribe(self._filters[start : start + _FILTERS_A_PACKET])
        for old in self._old_filters if allowed.resumed else ():
            self.link.client.unsubscribe(old)
        self._unanswered, self.caveat = len(starts), None
        if self._lasting and not allowed.qos:
            self.caveat = "the broker has only QoS 0, so records that come while this is away are missed"
        elif self._lasting and not allowed.resumed and self.link.connections > 1:
            self.caveat = "the broker did not keep the session, so records may be missing; turn its persistence on"

    def poll(self, timeout_s: float, most: int = _MOST_QUEUED) -> Iterator[tuple[str, bytes, bool]]:
        """The messages that have come: topic from the node's name on, payload, and whether it was retained.

        It waits up to `timeout_s` for the first.
        """
        if not most:
            time.sleep(timeout_s)
        elif not self._messages:
            self._news.wait(timeout_s)
        self._news.clear()
        for event in self.link.poll(time.monotonic()):
            if isinstance(event, Connected):
                self._subscribe(event)
            elif isinstance(event, Acknowledged) and event.refusal:
                raise InputError(
                    f"the broker refused the subscription ({event.refusal}); check its ACL for {self._prefix}/#"
                )
            elif isinstance(event, Acknowledged):
                self._unanswered -= 1
        for _ in range(min(most, len(self._messages))):
            receipt, topic, payload, is_retained = self._messages.popleft()
            self._bytes_out += len(payload)
            if self._lasting and receipt[2]:
                self._unacknowledged.append(receipt)
            yield topic, payload, is_retained

    def acknowledge(self) -> None:
        """All that `poll` has given. What came on an earlier connection will be sent again."""
        for client, message_id, qos in self._unacknowledged:
            if self.link.connected and client is self.link.client:
                client.ack(message_id, qos)
        self._unacknowledged.clear()
