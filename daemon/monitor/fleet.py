"""What a monitoring server knows of a fleet. It takes any message, and passes on only sound records, each once."""

import json
import math
from collections import Counter, OrderedDict
from dataclasses import dataclass

from gridsniff.daemon.records.envelope import TOPICS
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.stream import Fields

MAX_NODES = 10_000
MAX_MESSAGE_BYTES = 16 << 20
REMEMBERED_IDS = 500_000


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
    heard_s: float = 0.0


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


_DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)


class Fleet:
    def __init__(self) -> None:
        self.nodes: OrderedDict[str, Node] = OrderedDict()
        self.counts: Counter[str] = Counter()
        self._ids: set[int] = set()
        self._older_ids: set[int] = set()

    def _node(self, name: str, now_s: float) -> Node:
        node = self.nodes[name] = self.nodes.pop(name, Node())
        node.heard_s = now_s
        if len(self.nodes) > MAX_NODES:
            self.nodes.popitem(last=False)
        return node

    def _is_new(self, node: str, record_id: str) -> bool:
        mark = hash((node, record_id))
        if mark in self._ids or mark in self._older_ids:
            return False
        if len(self._ids) >= REMEMBERED_IDS // 2:
            self._ids, self._older_ids = set(), self._ids
        self._ids.add(mark)
        return True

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

    def take(self, topic: str, payload: bytes, now_s: float) -> Fields | None:
        levels = topic.split("/")
        try:
            if levels[2:] == ["availability"] and payload in (b"online", b"offline"):
                self._node(levels[1], now_s).availability = payload.decode()
                return None
            record: Fields = _DECODER.decode(payload.decode() if len(payload) <= MAX_MESSAGE_BYTES else "")
            kind = record["kind"]
            # A node may write only under its own name, so the topic is what vouches for a record.
            if record["schema"] != 1 or record["node"] != levels[1] or TOPICS.get(kind, kind) != levels[-1]:
                raise ValueError(topic)
            figures = self._figures(record)
            if kind != "status" and not self._is_new(levels[1], record["id"] + ""):
                self.counts["duplicates"] += 1
                return None
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
            self.counts["skipped"] += 1
            return None
        node = self._node(levels[1], now_s)
        vars(node).update(figures)
        node.frames += kind == "frame"
        node.bad += record.get("integrity") == "bad"
        self.counts[kind] += 1
        return record
