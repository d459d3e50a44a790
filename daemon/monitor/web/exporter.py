"""Prometheus metrics. There is no label for a meter or a reason, so the series grow only with the sources."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import select

from gridsniff.daemon.diagnosis.verdicts import VERDICTS
from gridsniff.daemon.history import tables
from gridsniff.daemon.history.database import Database, Unavailable
from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.monitor.keeper import WatcherState
from gridsniff.daemon.signals.checking import MALFORMED
from gridsniff.daemon.signals.observation import figure
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.stream import Fields

MAX_SOURCES = 2000
_STALE_AFTER_S = 120.0  # and three of its intervals: then a source's figures of an interval are left out
_GAUGES = {
    "covered": ("covered_ratio", "Share of the last interval for which there are samples"),
    "snr_db": ("snr_db", "Mean SNR in the last interval"),
    "noise_floor_db": ("noise_floor_db", "In the band, between frames"),
    "occupancy": ("occupancy_ratio", "Share of time that frames fill"),
    "tones": ("tones", "Steady tones on the line"),
    "impulses": ("impulses_per_second", "Between frames"),
    "stations": ("stations", "Meters in the topology"),
    "silent": ("stations_silent", "Meters that have gone unheard for too long"),
    "without_margin": ("stations_without_margin", "Meters whose SNR is under what their scheme needs"),
}
_INTEGRITIES = ("ok", "bad", "unchecked")
_COUNTERS = {"failures": "Preambles that gave no frame", "collisions": "Frames that overlapped another"}


@dataclass
class _Source:
    counts: Counter[str] = field(default_factory=Counter)
    of_interval: dict[str, float | None] = field(default_factory=dict)
    of_topology: dict[str, float | None] = field(default_factory=dict)
    fresh_until_s: float = 0.0

    def take_metrics(self, record: Fields) -> None:
        line = record.get("line") or {}
        figures = {
            "covered": record["capture"]["covered"],
            "snr_db": (record.get("snr_db") or {}).get("mean")
            if isinstance(record.get("snr_db"), dict)
            else record.get("snr_db"),
            "noise_floor_db": record.get("noise_floor_db"),
            "occupancy": record.get("occupancy"),
            "tones": len(line["tones"]) if line else None,
            "impulses": (line.get("impulses") or {}).get("rate_per_s"),
        }
        self.of_interval = {name: figure(value, 1e18) for name, value in figures.items()}
        self.fresh_until_s = time.monotonic() + _STALE_AFTER_S + 3 * (figure(record["interval_s"], 1e6) or 0)
        self.counts["failures"] += max(0, int(sum((record.get("failures") or {}).values())))
        self.counts["collisions"] += max(0, int((record.get("collisions") or {}).get("total", 0)))

    def take_topology(self, record: Fields) -> None:
        meters = [node for subnet in record["subnets"] for node in subnet["nodes"] if node["role"] != "base"]
        self.of_topology = {
            "stations": len(meters),
            "silent": sum(node["state"] == "silent" for node in meters),
            "without_margin": sum(node["state"] != "silent" and (node.get("margin_db") or 0) < 0 for node in meters),
        }


class LiveExporter(Collector):
    """What the nodes say of themselves. While the broker is away nothing is known of that, so those series are left out."""

    def __init__(self, fleet: Fleet, watcher: WatcherState) -> None:
        self._fleet, self._watcher, self.lock = fleet, watcher, threading.Lock()
        self._sources: BoundedDict[tuple[str, str], _Source] = BoundedDict(MAX_SOURCES)

    def take(self, record: Fields, is_new: bool) -> None:
        if record["kind"] == "status" or not (is_new or record["kind"] == "topology"):
            return
        key = record["node"], record["source"][:128]
        source = self._sources.use(key, _Source)
        with suppress(*MALFORMED):
            if record["kind"] == "frame" and record.get("integrity") in _INTEGRITIES:
                source.counts[record["integrity"]] += 1
            elif record["kind"] == "metrics":
                source.take_metrics(record)
            elif record["kind"] == "topology":
                source.take_topology(record)

    def set_availability(self, node: str, availability: str | None) -> None:
        if availability is None:
            for key in [key for key in self._sources if key[0] == node]:
                del self._sources[key]

    def _nodes(self) -> Iterator[Metric]:
        now_s, nodes = time.monotonic(), list(self._fleet.nodes.items())[-MAX_SOURCES:]
        for name, words, value_of in (
            ("up", "Whether it is connected to the broker", lambda n: {"online": 1, "offline": 0}.get(n.availability)),
            ("healthy", "Whether its status has no problem", lambda n: None if n.problems is None else not n.problems),
            ("spool_waiting", "Records that wait for the broker", lambda n: n.waiting),
            ("records_missing", "Holes in its records' numbering", lambda n: n.missing),
            ("quiet_seconds", "Since its last message", lambda n: None if n.heard_s is None else now_s - n.heard_s),
        ):
            family = GaugeMetricFamily(f"gridsniff_node_{name}", words, labels=["node"])
            for node, state in nodes if self._watcher.is_connected or name not in ("up", "healthy") else ():
                if (value := value_of(state)) is not None:
                    family.add_metric([node], max(-1e18, min(value, 1e18)))
            yield family

    def _of_sources(self) -> Iterator[Metric]:
        frames = CounterMetricFamily("gridsniff_frames", "By their check", labels=["node", "source", "integrity"])
        for key, source in self._sources.items():
            for integrity in _INTEGRITIES:
                frames.add_metric([*key, integrity], source.counts[integrity])
        yield frames
        for name, words in _COUNTERS.items():
            counter = CounterMetricFamily(f"gridsniff_{name}", words, labels=["node", "source"])
            for key, source in self._sources.items():
                counter.add_metric(key, min(source.counts[name], 1e18))
            yield counter
        now_s = time.monotonic()
        for figure_name, (name, words) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"gridsniff_{name}", words, labels=["node", "source"])
            for key, source in self._sources.items() if self._watcher.is_connected else ():
                value = source.of_interval.get(figure_name) if now_s < source.fresh_until_s else None
                if (value := source.of_topology.get(figure_name, value)) is not None:
                    gauge.add_metric(key, value)
            yield gauge

    def collect(self) -> list[Metric]:
        with self.lock:
            return [
                GaugeMetricFamily(
                    "gridsniff_watch_connected",
                    "Whether the watcher is subscribed at its broker",
                    self._watcher.is_connected,
                ),
                GaugeMetricFamily(
                    "gridsniff_history_up", "Whether its history can be written", not self._watcher.history_error
                ),
                *self._nodes(),
                *self._of_sources(),
            ]


class VerdictExporter(Collector):
    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> list[Metric]:
        lines, made = tables.lines.c, tables.summaries.c
        query = select(lines.node, lines.source, *(made[verdict] for verdict in VERDICTS)).join(
            tables.summaries, made.line == lines.id
        )
        counts = {}
        with suppress(Unavailable), self._database.transaction() as connection:
            counts = {
                (node, source): figures for node, source, *figures in connection.execute(query.order_by(lines.last_s))
            }
        family = GaugeMetricFamily(
            "gridsniff_meters", "By their verdict over the last day", labels=["node", "source", "verdict"]
        )
        for key, figures in counts.items():
            for verdict, count in zip(VERDICTS, figures, strict=True):
                family.add_metric([*key, verdict], count)
        return [family]
