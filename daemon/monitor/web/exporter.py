"""Prometheus metrics. There is no label for a meter or a reason, so the series grow only with the sources."""

import time
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.monitor.web.history import MAX_SOURCES, History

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
_COUNTERS = {"failures": "Preambles that gave no frame", "collisions": "Frames that overlapped another"}


class Exporter(Collector):
    def __init__(self, fleet: Fleet, history: History) -> None:
        self._fleet, self._history = fleet, history

    def _nodes(self) -> Iterator[Metric]:
        now_s, nodes = time.monotonic(), list(self._fleet.nodes.items())[-MAX_SOURCES:]
        for name, words, figure in (
            ("up", "Whether it is connected to the broker", lambda n: {"online": 1, "offline": 0}.get(n.availability)),
            ("healthy", "Whether its status has no problem", lambda n: None if n.problems is None else not n.problems),
            ("spool_waiting", "Records that wait for the broker", lambda n: n.waiting),
            ("records_missing", "Holes in its records' numbering", lambda n: n.missing),
            ("quiet_seconds", "Since its last message", lambda n: now_s - n.heard_s),
        ):
            family = GaugeMetricFamily(f"gridsniff_node_{name}", words, labels=["node"])
            for node, state in nodes:
                if (value := figure(state)) is not None:
                    family.add_metric([node], min(value, 1e18))
            yield family

    def collect(self) -> Iterator[Metric]:
        yield from self._nodes()
        sources = [(key, source) for key, source in self._history.sources.items() if key[0] in self._fleet.nodes]
        frames = CounterMetricFamily("gridsniff_frames", "By their check", labels=["node", "source", "integrity"])
        for key, source in sources:
            for integrity in ("ok", "bad", "unchecked"):
                frames.add_metric([*key, integrity], source.counts[integrity])
        yield frames
        for name, words in _COUNTERS.items():
            counter = CounterMetricFamily(f"gridsniff_{name}", words, labels=["node", "source"])
            for key, source in sources:
                counter.add_metric(key, min(source.counts[name], 1e18))
            yield counter
        for figure, (name, words) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"gridsniff_{name}", words, labels=["node", "source"])
            for key, source in sources:
                if (value := source.figures.get(figure)) is not None:
                    gauge.add_metric(key, value)
            yield gauge
