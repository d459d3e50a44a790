"""The spooled records as messages: which goes next, and what becomes of one that the broker will not take.

A record is given up only on evidence against that record: it is over the broker's limit, or it fails again and again
while others get through. A broker that fails them all, as an ACL may, costs none.
"""

import json
from collections import deque
from collections.abc import Callable

from gridsniff.daemon.node.publishing.message import Message
from gridsniff.daemon.node.spool.entry import Entry
from gridsniff.daemon.node.spool.queue import Spool
from gridsniff.daemon.records.envelope import to_json

_STRIKES, _LOSSES = 3, 8
_MOST_PARKED = 20
_PARKED_S = 30.0
_TRUSTED_S = 600.0  # a limit that was found by trial is then tried again
_READ_AT_ONCE = 100


class Backlog:
    def __init__(self, spool: Spool, prefix: str, node: str, on_old_name: Callable[[str, str], None]) -> None:
        self._spool, self._prefix, self._node, self._on_old_name = spool, prefix, node, on_old_name
        self._ready: deque[Message] = deque()
        self._parked: list[Message] = []
        self._largest_taken = 0
        self._found_bytes, self._found_s = 1 << 28, 0.0
        self._passed_over = False
        self.stated_bytes: int | None = None
        self.delivered = 0

    @property
    def has_ready(self) -> bool:
        return bool(self._ready) or (self._spool.has_untaken and len(self._parked) < _MOST_PARKED)

    def _message(self, entry: Entry) -> Message:
        """Under the node's present name, whatever it was called when the record was made."""
        *_, node, source, kind = entry.topic.split("/")
        payload = entry.payload
        if node != self._node:
            self._on_old_name(node, source)
            record = json.loads(payload)
            payload = to_json(record | {"node": self._node, "former_node": node}).encode()
        return Message(f"{self._prefix}/{self._node}/{source}/{kind}", payload, entry)

    def next(self, is_open: Callable[[str], bool], now_s: float) -> Message | None:
        """Records on a topic that is not open stay in the spool until `revisit`."""
        for message in [one for one in self._parked if self._deserves_another_try(one, now_s)]:
            self._parked.remove(message)
            self._ready.appendleft(message)
        if not self._ready and len(self._parked) < _MOST_PARKED:
            self._ready.extend(map(self._message, self._spool.take(_READ_AT_ONCE)))
        found_bytes = self._found_bytes if now_s - self._found_s < _TRUSTED_S else 1 << 28
        while self._ready:
            message = self._ready.popleft()
            assert message.entry
            if message.size > min(found_bytes, self.stated_bytes or 1 << 28):
                self.reject(message)
            elif not is_open(message.topic) or (not message.strikes and self._resembles_a_suspect(message)):
                self._spool.release(message.entry)
                self._passed_over = True
            else:
                return message
        return None

    def _deserves_another_try(self, message: Message, now_s: float) -> bool:
        return self.delivered > message.delivered_before or now_s - message.sent_s > _PARKED_S

    def _resembles_a_suspect(self, message: Message) -> bool:
        return any(message.size >= parked.size > self._largest_taken for parked in self._parked)

    def revisit(self) -> None:
        if self._passed_over:
            self._passed_over = False
            self._spool.revisit()

    def again(self, messages: list[Message]) -> None:
        """In the spool's order, however often each has been sent."""
        self._ready = deque(sorted((*messages, *self._ready), key=lambda one: one.entry.sequence if one.entry else 0))

    def put_back(self, message: Message) -> None:
        assert message.entry
        self._spool.release(message.entry)
        self._passed_over = True

    def acknowledged(self, message: Message) -> None:
        self._largest_taken = max(self._largest_taken, message.size)
        if message.entry:
            self._spool.acknowledge(message.entry)
            self.delivered += 1
        if message.strikes:
            self.revisit()

    def reject(self, message: Message) -> None:
        assert message.entry
        self._spool.acknowledge(message.entry, rejected=True)

    def lost(self, message: Message) -> None:
        """The broker passed it over, and acknowledged later ones."""
        message.losses += self.delivered > message.delivered_before
        message.delivered_before = self.delivered
        if message.losses >= _LOSSES:
            self.reject(message)
        else:
            self._ready.appendleft(message)

    def strike(self, message: Message, now_s: float) -> None:
        """The connection ended with this one alone under way."""
        message.strikes += 1
        others_pass, message.delivered_before = self.delivered > message.delivered_before, self.delivered
        if message.strikes >= _STRIKES and others_pass:
            if message.size > self._largest_taken:
                self._found_bytes, self._found_s = message.size - 1, now_s
            self.reject(message)
            self.revisit()
        elif message.strikes >= _STRIKES - 1:
            self._parked.append(message)
        else:
            self._ready.appendleft(message)
