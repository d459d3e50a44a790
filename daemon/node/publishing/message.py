"""One message on its way, with what has happened to it so far."""

from dataclasses import dataclass

from gridsniff.daemon.mqtt.parts import packet_bytes
from gridsniff.daemon.node.spool.entry import Entry


@dataclass(eq=False)
class Message:
    topic: str
    payload: bytes
    entry: Entry | None = None  # None for a retained one
    sent_s: float = 0.0
    number: int = 0  # in the order of sending
    losses: int = 0  # how often the broker passed it over
    strikes: int = 0  # how often the connection ended with it alone under way
    delivered_before: int = 0  # records delivered by its last strike

    @property
    def size(self) -> int:
        return packet_bytes(self.topic, self.payload)
