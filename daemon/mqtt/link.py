"""Keeps a connection up, with a fresh client for each attempt so that nothing stale is carried over.

MQTT 3.1.1 hides refused messages, so `auto` settles for it only on evidence: the broker says that it lacks 5, or twice
over it leaves 5 unanswered and then answers 3.1.1. Once a broker has spoken 5, it never does.
"""

import random
from collections.abc import Callable, Iterator
from dataclasses import replace

from paho.mqtt.client import CallbackOnMessage, Client

from gridsniff.daemon.mqtt.connection import UNANSWERED, Closed, Connected, Connection, Event, Offer
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.hw.backoff import Backoff

_STEADY_S = 10.0
_PROBE_S = 5.0


def not_promised(allowed: Connected, version_5: bool) -> list[str]:
    lacks = {
        "at QoS 0, records that are under way when a link breaks are lost": not allowed.qos,
        "with no retain, a subscriber sees availability, status and topology only when they are next sent": not allowed.retain,
        "under MQTT 3.1.1, a record that the broker's ACL refuses is lost with no sign": not version_5,
    }
    return [words for words, applies in lacks.items() if applies]


class Link:
    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        wake: Callable[[], None] = lambda: None,
        *,
        will_topic: str | None = None,
        lasting: bool = False,
        on_message: CallbackOnMessage | None = None,
    ) -> None:
        self._settings, self._wake, self._on_message = settings, wake, on_message
        self._best = Offer(client_id, settings.protocol != "3.1.1", will_topic, settings.retain, settings.qos, lasting)
        self._offer = self._best
        self._connection: Connection | None = None
        self._backoff = Backoff(0.5, 1.0 if lasting else 15.0)  # a logger must be back before the nodes send
        self._due_s = self._since_s = 0.0
        self._knows_5, self._lacks_5 = settings.protocol == "5", settings.protocol == "3.1.1"
        self.connected = False
        self.is_negotiating = False  # the last attempt failed, and another kind follows at once
        self.connections = 0
        self.error: str | None = None

    @property
    def client(self) -> Client:
        assert self._connection is not None
        return self._connection.client

    @property
    def version_5(self) -> bool:
        return self._offer.version_5

    @property
    def _patience_s(self) -> float:
        """Some brokers meet MQTT 5 with silence."""
        probing = self.version_5 and not self._knows_5
        return min(self._settings.ack_timeout_s, _PROBE_S) if probing else self._settings.ack_timeout_s

    def poll(self, now_s: float) -> Iterator[Event]:
        if self._connection is None and now_s >= self._due_s:
            self._connection = Connection(self._settings, self._offer, self._wake, self._on_message)
            self._since_s = now_s
        while self._connection and self._connection.events:
            event = self._connection.events.popleft()
            if isinstance(event, Connected) and not self._accept(now_s):
                return
            if isinstance(event, Closed):
                self._retry(event, now_s)
            yield event
        if self._connection and self.connected and self._connection.is_dead:
            self.drop("the MQTT client's thread has died", now_s)
        elif self._connection and not self.connected and now_s - self._since_s > self._patience_s:
            self._retry(silence := Closed("the broker does not answer", UNANSWERED), now_s)
            yield silence

    def _accept(self, now_s: float) -> bool:
        self.connected = True
        if not self.version_5 and not self._lacks_5:  # the first attempt may only have been cut
            self.close(politely=True)
            self._lacks_5, self._offer, self._due_s = True, self._best, now_s
            self._wake()
            return False
        self.error, self._since_s, self.is_negotiating = None, now_s, False
        self.connections += 1
        self._knows_5 |= self.version_5
        return True

    def _lesser_offer(self, refusal: str | None) -> Offer:
        offer = self._offer
        if refusal == "Retain not supported":
            return replace(offer, retain=False)
        if refusal == "QoS not supported":
            return replace(offer, qos=0)
        if refusal in (UNANSWERED, "Unsupported protocol version") and not self._knows_5:
            self._lacks_5 |= refusal != UNANSWERED and offer.version_5
            return replace(offer, version_5=False)
        return offer

    def _retry(self, event: Closed, now_s: float) -> None:
        if (lesser := self._lesser_offer(event.refusal)) == self._offer:
            self.drop(event.reason, now_s)
            return
        self.close()
        self._offer, self._due_s, self.is_negotiating = lesser, now_s, True
        self._wake()

    def drop(self, reason: str, now_s: float) -> None:
        if self.connected and now_s - self._since_s > _STEADY_S:
            self._backoff.reset()
        self.close()
        self.error, self._offer, self.is_negotiating = reason, self._best, False
        self._due_s = now_s + self._backoff.fail() * random.uniform(0.7, 1)  # a fleet must not return in step

    def hurry(self, now_s: float) -> None:
        """The broker is well: it was a message that ended the connection."""
        self._backoff.reset()
        self._due_s = min(self._due_s, now_s + 0.2)

    def close(self, politely: bool = False) -> None:
        if self._connection:
            self._connection.close(politely and self.connected)
        self._connection, self.connected = None, False
