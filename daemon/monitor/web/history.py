"""What the page shows of each source's recent past. All of it is bounded, and none of it is trusted."""

import json
import math
import struct
import threading
import time
import zlib
from collections import Counter, OrderedDict, deque
from contextlib import suppress
from dataclasses import dataclass, field

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable

MAX_SOURCES, MAX_METERS = 2000, 100_000
_LARGEST_KEPT, _LARGEST_TOPOLOGY = 24_000, 1 << 20
_POINT = struct.Struct("<Ih")  # seconds, and tenths of a dB
_POINTS, _POINT_S = 48, 5
_INTEGRITIES = ("ok", "bad", "unchecked")
_MISSHAPEN = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, struct.error)


def _number(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


@dataclass
class Source:
    frames: deque[bytes] = field(default_factory=lambda: deque(maxlen=25))
    events: deque[bytes] = field(default_factory=lambda: deque(maxlen=40))
    intervals: deque[tuple[float, float | None, float | None, bytes]] = field(default_factory=lambda: deque(maxlen=180))
    metrics: bytes = b"null"
    topology: bytes = b""  # compressed
    topology_mark: int = 0
    figures: dict[str, float | None] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)


class History:
    def __init__(self) -> None:
        self.lock = threading.Lock()  # it guards the fleet too
        self.sources: OrderedDict[tuple[str, str], Source] = OrderedDict()
        self._meters: OrderedDict[int, bytes] = OrderedDict()

    def note(self, record: Fields, payload: bytes) -> None:
        if record["kind"] == "status":
            return
        with suppress(*_MISSHAPEN):
            key = record["node"], printable(record["source"][:100])
            source = self.sources[key] = self.sources.pop(key) if key in self.sources else Source()
            if len(self.sources) > MAX_SOURCES:
                self.sources.popitem(last=False)
            if record["kind"] == "topology":
                self._topology(source, record, payload)
            elif record["kind"] == "frame":
                self._frame(key, source, record, payload)
            elif record["kind"] == "metrics" and len(payload) <= _LARGEST_KEPT:
                self._metrics(source, record, payload)
            elif record["kind"] == "event" and len(payload) <= _LARGEST_KEPT:
                source.events.append(payload)

    def _frame(self, key: tuple[str, str], source: Source, frame: Fields, payload: bytes) -> None:
        if frame["integrity"] in _INTEGRITIES:
            source.counts[frame["integrity"]] += 1
        if len(payload) <= _LARGEST_KEPT:
            source.frames.append(payload)
        mac, now_s = frame.get("mac") or {}, int(time.time())
        if not mac.get("sender") or frame["quality"]["snr_db"] is None:
            return
        point, meter = (
            _POINT.pack(now_s, round(10 * frame["quality"]["snr_db"])),
            hash((*key, mac["subnet"], mac["sender"])),
        )
        points = self._meters.pop(meter, b"")
        if len(points) >= _POINTS * _POINT.size:  # the older half is thinned, so the history reaches ever further back
            half = len(points) // 2
            points = b"".join(points[at : at + _POINT.size] for at in range(0, half, 2 * _POINT.size)) + points[half:]
        is_due = not points or now_s - _POINT.unpack(points[-_POINT.size :])[0] >= _POINT_S
        self._meters[meter] = points + point if is_due else points
        if len(self._meters) > MAX_METERS:
            self._meters.popitem(last=False)

    def _metrics(self, source: Source, metrics: Fields, payload: bytes) -> None:
        line, snr = metrics.get("line") or {}, metrics.get("snr_db")
        source.metrics = payload
        source.counts["failures"] += max(0, sum(map(int, metrics.get("failures", {}).values())))
        source.counts["collisions"] += max(0, int(metrics.get("collisions", {}).get("total", 0)))
        figures = {
            "covered": metrics["capture"]["covered"],
            "snr_db": snr["mean"] if isinstance(snr, dict) else snr,
            "noise_floor_db": metrics.get("noise_floor_db"),
            "occupancy": metrics.get("occupancy"),
            "tones": len(line["tones"]) if line else None,
            "impulses": line["impulses"]["rate_per_s"] if line else None,
        }
        source.figures |= {name: _number(value) for name, value in figures.items()}
        levels = (line.get("spectrum") or {}).get("levels_db", ())[:128]
        row = bytes(0 if level is None else min(255, max(1, round(level + 200))) for level in levels)
        per_s = metrics.get("frames", {}).get("total", 0) / max(metrics["interval_s"], 1e-3)
        source.intervals.append((time.time(), _number(per_s), source.figures["covered"], row))

    def _topology(self, source: Source, topology: Fields, payload: bytes) -> None:
        meters = [node for subnet in topology["subnets"] for node in subnet["nodes"] if node["role"] != "base"]
        source.figures["stations"] = len(meters)
        source.figures["silent"] = sum(node.get("state") == "silent" for node in meters)
        source.figures["without_margin"] = sum((node.get("margin_db") or 0) < 0 for node in meters)
        if len(packed := zlib.compress(payload, 1)) <= _LARGEST_TOPOLOGY:
            source.topology, source.topology_mark = packed, zlib.crc32(packed)

    def meter(self, node: str, source: str, subnet: str, address: str) -> bytes:
        points = _POINT.iter_unpack(self._meters.get(hash((node, source, subnet, address)), b""))
        return json.dumps([(at_s, tenths / 10) for at_s, tenths in points]).encode()
