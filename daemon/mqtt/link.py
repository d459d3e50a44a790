"""Keeps a connection up, with a fresh client for each attempt so that nothing stale is carried over."""

import random
from collections.abc import Callable, Iterator

from paho.mqtt.client import Client

from gridsniff.daemon.mqtt.connection import Closed, Connected, Connection, Event
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.hw.backoff import Backoff

_STEADY_S = 10.0
_PROBE_S = 8.0


class Link:
    def __init__(
        self, settings: MqttSettings, client_id: str, prepare: Callable[[Client], None], wake: Callable[[], None]
    ) -> None:
        self._settings, self._client_id, self._prepare, self._wake = settings, client_id, prepare, wake
        self._connection: Connection | None = None
        self._backoff = Backoff(0.5, 15.0)
        self._due_s = self._since_s = 0.0
        self.version_5 = settings.protocol != "3.1.1"
        self._knows_5 = settings.protocol == "5"
        self.connected = False
        self.connections = 0
        self.error: str | None = None

    @property
    def client(self) -> Client:
        assert self._connection is not None
        return self._connection.client

    @property
    def _patience_s(self) -> float:
        """Some brokers meet MQTT 5 with silence."""
        probing = self.version_5 and not self._knows_5
        return min(self._settings.ack_timeout_s, _PROBE_S) if probing else self._settings.ack_timeout_s

    def poll(self, now_s: float) -> Iterator[Event]:
        if self._connection is None and now_s >= self._due_s:
            self._connection = Connection(self._settings, self._client_id, self.version_5, self._prepare, self._wake)
            self._since_s = now_s
        while self._connection and self._connection.events:
            event = self._connection.events.popleft()
            if isinstance(event, Connected):
                self.connected, self.error, self._since_s = True, None, now_s
                self.connections += 1
                self._knows_5 |= self.version_5
            elif isinstance(event, Closed):
                self.drop(event.reason, now_s, event.try_older_protocol)
            yield event
        if self._connection and not self.connected and now_s - self._since_s > self._patience_s:
            self.drop("the broker does not answer", now_s, try_older_protocol=True)

    def drop(self, reason: str, now_s: float, try_older_protocol: bool = False) -> None:
        if self.connected and now_s - self._since_s > _STEADY_S:
            self._backoff.reset()
        self.close()
        self.error = reason
        # MQTT 3.1.1 hides refused messages, so it is never used with a broker that has spoken 5.
        if try_older_protocol and self.version_5 and not self._knows_5:
            self.version_5, self._due_s = False, now_s
        else:
            self.version_5 = self._settings.protocol != "3.1.1"
            self._due_s = now_s + self._backoff.fail() * random.uniform(0.7, 1)  # a fleet must not return in step

    def close(self, politely: bool = False) -> None:
        if self._connection:
            self._connection.close(politely and self.connected)
        self._connection, self.connected = None, False
