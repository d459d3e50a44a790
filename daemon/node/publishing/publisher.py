"""Keeps a window of messages under way, and decides what each acknowledgement, silence and lost connection means."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path

from gridsniff.daemon.mqtt.connection import Acknowledged, Closed, Connected
from gridsniff.daemon.mqtt.link import Link, not_promised
from gridsniff.daemon.mqtt.parts import packet_bytes
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.node.publishing.backlog import Backlog
from gridsniff.daemon.node.publishing.message import Message
from gridsniff.daemon.node.publishing.pace import Pace
from gridsniff.daemon.node.publishing.retained import Retained
from gridsniff.daemon.node.publishing.symptoms import Symptoms
from gridsniff.daemon.node.spool.queue import Spool
from gridsniff.dsp.stream import Fields

_LARGEST_WINDOW = 100
_NEVER_ACCEPTABLE = ("Payload format invalid", "Topic name invalid", "Packet too large")
_RETRY_REFUSED_S = 5.0
_RESEND_S = 3.0
_LOGGERS_RETURN_S = 2.0  # a broker that has restarted may drop what comes for a logger that is not back yet
_MOST_ABANDONED = 2000  # paho keeps each until its connection ends
_MOST_UNSENT_BULK = 64
_NOTHING_ALLOWED = Connected(0, None, True, 1, False)


class Publisher:
    def __init__(
        self,
        settings: MqttSettings,
        node: str,
        spool: Spool,
        wake: Callable[[], None],
        ledger: Path | None = None,
        sources: Iterable[str] = (),
    ) -> None:
        self._settings, self._spool, self._node = settings, spool, node
        self.root = f"{settings.topic_prefix}/{node}"
        self.link = Link(
            settings, settings.client_id or f"gridsniff-{node}", wake, will_topic=f"{self.root}/availability"
        )
        self._retained = Retained(settings.public_url, ledger, self._retained_topics(self.root, sources))
        self._backlog = Backlog(spool, settings.topic_prefix, node, self._clear_old_name)
        self._pace, self._symptoms = Pace(settings.drain_per_s), Symptoms()
        self._allowed = _NOTHING_ALLOWED
        self._flight: dict[int, Message] = {}  # by message id
        self._refused: dict[str, tuple[str, float]] = {}  # by topic: why, and when to try one again
        self._old_names: set[tuple[str, str]] = set()
        self._bulk: list[Callable[[], bool]] = []
        self._sent = self._newest_answered = self._first_here = self._abandoned = 0  # counts of messages
        self._singly = 0  # so many go one at a time, to find which ends the connection
        self._fruitless_strikes = 0
        self._progress_s = self._refusal_s = 0.0
        self._held_until_s, self._was_unreachable = 0.0, False
        self.bulk_dropped = 0
        spool.rewind()
        self.retain("availability", b"online")

    @staticmethod
    def _retained_topics(root: str, sources: Iterable[str]) -> list[str]:
        return [f"{root}/{name}" for name in ("availability", "status", *(f"{source}/topology" for source in sources))]

    def _clear_old_name(self, node: str, source: str) -> None:
        if (node, source) not in self._old_names:
            self._old_names.add((node, source))
            self._retained.clear_old(self._retained_topics(f"{self._settings.topic_prefix}/{node}", [source]))

    @property
    def is_busy(self) -> bool:
        return self.link.connected and self._backlog.has_ready and time.monotonic() >= self._held_until_s

    def retain(self, name: str, payload: bytes) -> None:
        """`name` is the topic below the node's."""
        if name == "status" and not self._allowed.retain:  # or a watcher that came later would never learn it
            self.retain("availability", b"online")
        self._retained.put(f"{self.root}/{name}", payload)

    def send_bulk(self, name: str, payload: bytes) -> None:
        """At most once, and only while the link keeps up."""
        self._bulk, topic = [is_sent for is_sent in self._bulk if not is_sent()], f"{self.root}/{name}"
        fits = packet_bytes(topic, payload) <= (self._backlog.stated_bytes or 1 << 28)
        if self.link.connected and fits and not self._singly and len(self._bulk) < _MOST_UNSENT_BULK:
            info = self.link.client.publish(topic, payload)
            self._bulk.append(lambda: bool(info.rc) or info.is_published())
        else:
            self.bulk_dropped += 1

    def _connected(self, allowed: Connected, now_s: float) -> None:
        self._held_until_s, self._was_unreachable = now_s + _LOGGERS_RETURN_S * self._was_unreachable, False
        self._withdraw()
        self._allowed, self._first_here, self._abandoned = allowed, self._sent + 1, 0
        limits = filter(None, (allowed.max_packet_bytes, self._settings.max_packet_bytes))
        self._backlog.stated_bytes = min(limits, default=None)
        self._retained.start_again(self._backlog.stated_bytes, allowed.retain)
        self._bulk.clear()
        self._backlog.revisit()

    def _withdraw(self) -> None:
        self._backlog.again([message for message in self._flight.values() if message.entry])
        self._flight.clear()

    def _closed(self, now_s: float) -> None:
        was_connected, self._allowed = self._allowed is not _NOTHING_ALLOWED, _NOTHING_ALLOWED
        if not was_connected:
            self._was_unreachable = True
            self._symptoms.note_unreachable()
            self._refused.clear()
        elif now_s - self._refusal_s < 1:  # some brokers refuse, and then hang up
            self._singly = max(self._singly, 10)
            self.link.hurry(now_s)
        elif not self._flight:
            self._symptoms.note_eviction(now_s)
        elif len(self._flight) == 1 and self._newest_answered >= self._first_here:
            self._strike(self._flight.popitem()[1], now_s)
        else:
            self._singly = max(self._singly, len(self._flight) + 10)

    def _strike(self, message: Message, now_s: float) -> None:
        if message.entry:
            self._backlog.strike(message, now_s)
        else:
            self._retained.strike(message)
        self._singly, self._fruitless_strikes = max(self._singly, 10), self._fruitless_strikes + 1
        if self._fruitless_strikes < 20:
            self.link.hurry(now_s)

    def _acknowledged(self, event: Acknowledged, now_s: float) -> None:
        if not (message := self._flight.pop(event.message_id, None)):
            return
        self._progress_s, self._newest_answered = now_s, max(self._newest_answered, message.number)
        self._singly = max(0, self._singly - 1)
        if event.refusal is None:
            self._backlog.acknowledged(message)
            self._pace.acknowledged(now_s)
            if message.entry:
                self._fruitless_strikes = 0
            else:
                self._retained.delivered(message, self._allowed.retain)
            if self._refused.pop(message.topic, None):
                self._backlog.revisit()
        elif message.entry and event.refusal in _NEVER_ACCEPTABLE:
            self._backlog.reject(message)
        elif message.entry and event.refusal == "Quota exceeded":
            self._pace.slow_down(now_s, 1.0)
            self._backlog.again([message])
        else:
            self._refusal_s = now_s
            if message.payload:
                self._refused[message.topic] = event.refusal, now_s + _RETRY_REFUSED_S
            (self._backlog.put_back if message.entry else self._retained.again)(message)

    def _resend_overdue(self, now_s: float) -> None:
        """A slow link still answers in order, so only one that was overtaken, or a silence, shows a loss."""
        patience_s = min(_RESEND_S, self._settings.ack_timeout_s / 3)
        silent = now_s - self._progress_s > patience_s
        overdue = [
            message_id
            for message_id, message in self._flight.items()
            if now_s - message.sent_s > patience_s and (silent or message.number < self._newest_answered)
        ]
        for message in map(self._flight.pop, reversed(overdue)):
            self._abandoned, self._singly = self._abandoned + 1, 0
            overtaken = message.number < self._newest_answered
            if message.entry and overtaken:
                self._backlog.lost(message)
            elif message.entry:
                self._backlog.again([message])
            else:
                (self._retained.strike if overtaken and len(overdue) == 1 else self._retained.again)(message)
        if len(overdue) > 1:
            self._pace.slow_down(now_s, patience_s)

    def _send(self, message: Message, now_s: float) -> None:
        if self._newest_answered >= self._sent or self._sent < self._first_here:
            self._progress_s = now_s
        self._sent += 1
        message.sent_s, message.number = now_s, self._sent
        keep = self._allowed.retain and not message.entry
        self._flight[self.link.client.publish(message.topic, message.payload, self._allowed.qos, keep).mid] = message
        if message.topic in self._refused:  # this one is the trial
            self._refused[message.topic] = self._refused[message.topic][0], now_s + _RETRY_REFUSED_S

    def _fill_window(self, now_s: float) -> None:
        def is_open(topic: str) -> bool:
            return topic not in self._refused or now_s >= self._refused[topic][1]

        if any(now_s >= retry_s for _, retry_s in self._refused.values()) and not self._backlog.has_ready:
            self._backlog.revisit()
        for _ in range(self._pace.allowed(now_s)):
            suspect = any(message.strikes for message in self._flight.values())
            if len(self._flight) >= (1 if self._singly or suspect else min(self._allowed.window, _LARGEST_WINDOW)):
                return
            message = self._retained.next(is_open)
            if not message and (now_s < self._held_until_s or not (message := self._backlog.next(is_open, now_s))):
                return
            if message.strikes and self._flight:
                self._backlog.again([message])
                return
            self._pace.sent()
            self._send(message, now_s)

    def poll(self, now_s: float) -> None:
        for event in self.link.poll(now_s):
            if isinstance(event, Connected):
                self._connected(event, now_s)
            elif isinstance(event, Acknowledged):
                self._acknowledged(event, now_s)
            elif isinstance(event, Closed) and not self.link.is_negotiating:
                self._closed(now_s)
        if not self.link.connected:
            self._allowed = _NOTHING_ALLOWED
            return
        # Status goes out regularly, so this also notices a half-open link.
        if self._flight and now_s - self._progress_s > self._settings.ack_timeout_s:
            self.link.drop("the broker has stopped acknowledging messages", now_s)
            self._pace = Pace(self._settings.drain_per_s)  # the link was at fault, not the rate
        elif self._abandoned > _MOST_ABANDONED:
            self.link.drop("the broker discards messages", now_s)
        else:
            self._resend_overdue(now_s)
            self._fill_window(now_s)
            self._symptoms.note_backlog(self._spool.waiting, now_s)
            if not self._retained.is_due and not self._flight:
                self._retained.save()

    @property
    def error(self) -> str | None:
        if self._symptoms.has_a_namesake(time.monotonic()):
            which = "client_id" if self._settings.client_id else "name"
            return f"the broker keeps ending the connection; another sniffer probably has this {which}, so give each its own"
        if self._refused:
            topic, (refusal, _) = next(iter(self._refused.items()))
            advice = "its ACL must let this user write there" if refusal == "Not authorized" else "see its log"
            if refusal == "Not authorized" and self._settings.user not in (None, self._node):
                advice += ", which with the sample ACL means that the key node must be the username"
            return f"the broker refuses messages on {topic} ({refusal}); {advice}"
        if self.link.connected and self._symptoms.is_falling_behind:
            return f"the backlog grows: records come faster than the broker takes them (at most {self._pace.per_s:.0f} a second)"
        return self.link.error

    def describe(self) -> Fields:
        return {
            "url": self._settings.public_url,
            "connected": self.link.connected,
            "protocol": ("5" if self.link.version_5 else "3.1.1") if self.link.connected else None,
            "error": self.error,
            "connections": self.link.connections,
            "published": self._backlog.delivered,
            "stream_batches_dropped": self.bulk_dropped,
            "max_packet_bytes": self._backlog.stated_bytes,
            "not_promised": not_promised(self._allowed, self.link.version_5) if self.link.connected else [],
        }

    def _settle(self, done: Callable[[], bool], seconds: float) -> None:
        deadline_s = time.monotonic() + seconds
        while self.link.connected and not done() and time.monotonic() < deadline_s:
            self.poll(time.monotonic())
            time.sleep(0.002)

    def close(self) -> None:
        """Send what is left if that is quick, and say goodbye."""
        self._settle(lambda: not self._spool.waiting and not self._retained.is_due, 1.0)
        self.retain("availability", b"offline")

        def said() -> bool:
            return not self._retained.is_due and all(message.entry for message in self._flight.values())

        self._settle(said, 1.0)
        self._retained.save()
        self.link.close(politely=said())
