"""What a monitoring server knows of a fleet. It takes any message, and passes on only sound records, each once."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from gridsniff.daemon.monitor.seen import Seen
from gridsniff.daemon.mqtt.parts import Joiner
from gridsniff.daemon.records.envelope import TOPICS
from gridsniff.daemon.signals.checking import DECODER, MALFORMED, check_record
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.timestamps import unix_time

MAX_NODES = 10_000
MAX_MESSAGE_BYTES = 16 << 20
NAMESAKES = "two sniffers share this name; give each its own"
_NAMESAKE_S = 300.0
_MOST_SOURCES = 64


@dataclass
class Node:
    availability: str = "unknown"
    problems: str | None = None  # empty while healthy
    frames: int = 0
    bad: int = 0
    snr_db: float | None = None
    covered: float | None = None
    meters_by_source: dict[str, int] = field(default_factory=dict)
    waiting: int | None = None
    missing: int = 0  # records, by the holes in its numbering
    heard_s: float | None = None  # on this machine's steady clock
    instances: list[str] = field(default_factory=list)  # the last few, newest last
    namesake_s: float = -math.inf

    @property
    def meters(self) -> int | None:
        return sum(self.meters_by_source.values()) if self.meters_by_source else None

    def hear(self, record: Fields, now_s: float, is_live: bool) -> None:
        """What the broker has kept, retained or queued, tells when the node was heard only by its own time."""
        if not is_live and (time_s := unix_time(record.get("time"))) is not None:
            now_s -= max(0.0, time.time() - time_s)
        self.heard_s = now_s if self.heard_s is None else max(self.heard_s, now_s)

    def hear_instance(self, instance: str, now_s: float) -> None:
        """A restart brings a new instance. Only a second node brings an old one back."""
        if instance in self.instances[:-1]:
            self.namesake_s = now_s
        self.instances = [*(other for other in self.instances[-3:] if other != instance), instance]
        if now_s - self.namesake_s < _NAMESAKE_S:
            self.problems = "; ".join(filter(None, (NAMESAKES, self.problems)))


class Observer(Protocol):
    def take(self, record: Fields, is_new: bool) -> None:
        """Gets each sound record, also one that has come before."""

    def set_availability(self, node: str, availability: str | None) -> None:
        """None if the node has another name now."""


class Fleet:
    def __init__(self, seen: Seen | None = None, sees_all: bool = True) -> None:
        """One of a group of watchers does not see all, so holes in the numbering mean nothing to it."""
        self.nodes: BoundedDict[str, Node] = BoundedDict(MAX_NODES)
        self.counts: Counter[str] = Counter()
        self.observers: list[Observer] = []
        self.decipher: Callable[[Fields], Fields] | None = None
        self._seen, self._sees_all, self._joiner = seen or Seen(), sees_all, Joiner()

    def _node(self, name: str) -> Node:
        return self.nodes.use(name, Node)

    @staticmethod
    def _figures(record: Fields) -> Fields:
        """What the record changes in its node's row."""
        if record["kind"] == "status":
            return {"problems": "; ".join(record["problems"]), "waiting": int(record["spool"]["waiting"])}
        if record["kind"] == "topology":
            return {"meters": sum(node["role"] != "base" for subnet in record["subnets"] for node in subnet["nodes"])}
        if record["kind"] == "metrics":
            return {"covered": record["capture"]["covered"]}
        return {"snr_db": (record.get("quality") or {}).get("snr_db")} if record["kind"] == "frame" else {}

    def _checked(self, topic: str, payload: bytes) -> Fields:
        record: Fields = DECODER.decode(payload.decode())
        kind, (node, *_, last) = record["kind"], topic.split("/")
        # A node may write only under its own name, so the topic is what vouches for a record.
        if record["node"] != node or TOPICS.get(kind, kind) != last:
            raise ValueError(topic)
        check_record(record)
        return record

    def _is_new(self, record: Fields) -> tuple[bool, int]:
        """Also gives the change in how many are missing. A state is retained and replaced, so it has no holes."""
        kind, made_by = record["kind"], str(record.get("former_node", record["node"]))
        record_id = f"{record.get('instance')} {record.get('time')}" if kind == "status" else record["id"] + ""
        missing = self._seen.add(made_by, kind, record_id)
        return missing is not None, (missing or 0) if self._sees_all and kind not in ("status", "topology") else 0

    def _set_availability(self, name: str, availability: str | None) -> None:
        if availability:
            self._node(name).availability = availability
        else:  # it has another name now
            self.nodes.pop(name, None)
        for observer in self.observers:
            observer.set_availability(name, availability)

    def take(self, topic: str, payload: bytes, now_s: float, is_retained: bool = False) -> Fields | None:
        """`topic` starts at the node's name."""
        name, _, rest = topic.partition("/")
        if rest == "availability" and payload in (b"", b"online", b"offline"):
            self._set_availability(name, payload.decode() or None)
            return None
        try:
            if len(payload) > MAX_MESSAGE_BYTES:
                raise ValueError(topic)
            if not payload or not (whole := self._joiner.take(topic, payload)):
                return None
            record = self._checked(*whole)
            figures, (is_new, missing) = self._figures(record), self._is_new(record)
        except MALFORMED:
            self.counts["skipped"] += 1
            return None
        record = self.decipher(record) if self.decipher and is_new else record
        kind, is_state = record["kind"], record["kind"] in ("status", "topology")
        node = self._node(name)
        node.hear(record, now_s, is_live=node.availability == "online" and not is_retained)
        for observer in self.observers:
            observer.take(record, is_new)
        if kind == "topology" and (
            record["source"] in node.meters_by_source or len(node.meters_by_source) < _MOST_SOURCES
        ):
            node.meters_by_source[record["source"]] = figures["meters"]
        elif kind != "topology" and (is_new or is_state):
            vars(node).update(figures)
            if kind == "status":
                node.hear_instance(str(record.get("instance", record.get("pid"))), now_s)
        if not is_new:
            self.counts["duplicates"] += not is_state
            return None
        node.frames += kind == "frame"
        node.bad += record.get("integrity") == "bad"
        node.missing, self.counts["missing"] = max(0, node.missing + missing), max(0, self.counts["missing"] + missing)
        self.counts[kind] += 1
        return record
