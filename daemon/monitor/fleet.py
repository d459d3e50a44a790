"""What a monitoring server knows of a fleet. It takes any message, and passes on only sound records, each once."""

import json
import math
from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from gridsniff.daemon.monitor.seen import Seen
from gridsniff.daemon.mqtt.parts import Joiner
from gridsniff.daemon.records.envelope import TOPICS
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.stream import Fields

MAX_NODES = 10_000
MAX_MESSAGE_BYTES = 16 << 20
NAMESAKES = "two nodes share this name; give each its own"
_NAMESAKE_S = 300.0


@dataclass
class Node:
    availability: str = "unknown"
    problems: str | None = None  # empty while healthy
    frames: int = 0
    bad: int = 0
    snr_db: float | None = None
    covered: float | None = None
    meters: int | None = None
    waiting: int | None = None
    missing: int = 0  # records, by the holes in its numbering
    heard_s: float = 0.0
    instances: list[str] = field(default_factory=list)  # the last few, newest last
    namesake_s: float = -math.inf

    def hear_instance(self, instance: str, now_s: float) -> None:
        """A restart brings a new instance. Only a second node brings an old one back."""
        if instance in self.instances[:-1]:
            self.namesake_s = now_s
        self.instances = [*(other for other in self.instances[-3:] if other != instance), instance]
        if now_s - self.namesake_s < _NAMESAKE_S:
            self.problems = "; ".join(filter(None, (NAMESAKES, self.problems)))


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


_DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)


class Fleet:
    def __init__(self, seen: Seen | None = None, sees_all: bool = True) -> None:
        """One of a group of watchers does not see all, so holes in the numbering mean nothing to it."""
        self.nodes: OrderedDict[str, Node] = OrderedDict()
        self.counts: Counter[str] = Counter()
        self.observer: Callable[[Fields, bytes], None] | None = None  # gets each new record, and every state
        self._seen, self._sees_all, self._joiner = seen or Seen(), sees_all, Joiner()

    def _node(self, name: str, now_s: float) -> Node:
        node = self.nodes[name] = self.nodes.pop(name, Node())
        node.heard_s = now_s
        if len(self.nodes) > MAX_NODES:
            self.nodes.popitem(last=False)
        return node

    @staticmethod
    def _figures(record: Fields) -> Fields:
        """What the record changes in its node's row. Reading it as the views will also proves its shape."""
        if record["kind"] == "status":
            return {"problems": "; ".join(record["problems"]), "waiting": int(record["spool"]["waiting"])}
        if record["kind"] == "topology":
            return {"meters": sum(node["role"] != "base" for subnet in record["subnets"] for node in subnet["nodes"])}
        text_for(record).line(record)
        if not isinstance(record.get("offset_s") or 0, int | float):
            raise TypeError("offset_s")
        if record["kind"] == "metrics":
            return {"covered": record["capture"]["covered"]}
        if record["kind"] == "frame":
            return {"snr_db": text_for(record).columns(record)["snr_db"]}
        return {}

    def _checked(self, topic: str, payload: bytes) -> Fields:
        record: Fields = _DECODER.decode(payload.decode())
        kind, (node, *_, last) = record["kind"], topic.split("/")
        # A node may write only under its own name, so the topic is what vouches for a record.
        if record["schema"] != 1 or record["node"] != node or TOPICS.get(kind, kind) != last:
            raise ValueError(topic)
        return record

    def _is_new(self, record: Fields) -> tuple[bool, int]:
        """Also gives the change in how many are missing. A state is retained and replaced, so it has no holes."""
        kind, made_by = record["kind"], str(record.get("former_node", record["node"]))
        record_id = f"{record.get('instance')} {record.get('time')}" if kind == "status" else record["id"] + ""
        missing = self._seen.add(made_by, kind, record_id)
        return missing is not None, (missing or 0) if self._sees_all and kind not in ("status", "topology") else 0

    def take(self, topic: str, payload: bytes, now_s: float) -> Fields | None:
        """`topic` starts at the node's name."""
        name, _, rest = topic.partition("/")
        try:
            if rest == "availability" and not payload:  # it has another name now
                self.nodes.pop(name, None)
            if rest == "availability" and payload in (b"online", b"offline"):
                self._node(name, now_s).availability = payload.decode()
                return None
            if len(payload) > MAX_MESSAGE_BYTES:
                raise ValueError(topic)
            if not payload or not (whole := self._joiner.take(topic, payload)):
                return None
            record = self._checked(*whole)
            figures, (is_new, missing) = self._figures(record), self._is_new(record)
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
            self.counts["skipped"] += 1
            return None
        kind, is_state = record["kind"], record["kind"] in ("status", "topology")
        if is_new or is_state:
            node = self._node(name, now_s)
            vars(node).update(figures)
            if self.observer:
                self.observer(record, whole[1])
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
