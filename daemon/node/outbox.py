"""Where each record goes: into the node's history, and to its topic, through the spool if it must not be lost."""

import json
import time
from collections.abc import Callable

from gridsniff.daemon.node import host
from gridsniff.daemon.node.config import Config, SourceConfig
from gridsniff.daemon.node.logs import log_event
from gridsniff.daemon.node.publishing.no_broker import NoBroker
from gridsniff.daemon.node.publishing.publisher import Publisher
from gridsniff.daemon.node.recorder import Recorder
from gridsniff.daemon.node.spool.queue import Spool
from gridsniff.daemon.node.status_socket import TOPOLOGY, StatusServer
from gridsniff.daemon.records.envelope import TOPICS, Envelope, to_json
from gridsniff.daemon.signals.table import AUTO, DEFAULT_SIGNAL
from gridsniff.dsp.stream import Fields


class Outbox:
    def __init__(self, config: Config, wake: Callable[[], None]) -> None:
        self._config, self._wake = config, wake
        self.spool = Spool(config.state_dir, round(config.spool.max_mb * 1e6), self.report_node)
        self.publisher, self.recorder = self._new_publisher(), Recorder(config.state_dir, config.history)
        self._heard: dict[str, str] = {}  # the signal that each source last spoke of
        self._envelopes: dict[tuple[str, str], Envelope] = {}
        self._topologies: dict[str, bytes] = {}
        self._topology_server = StatusServer(config.state_dir, TOPOLOGY, b"{}")

    def open(self) -> None:
        self.spool.open()
        self.recorder.start()

    def _new_publisher(self) -> Publisher | NoBroker:
        config, sources = self._config, [source.name for source in self._config.sources]
        if config.mqtt is None:
            return NoBroker()
        return Publisher(config.mqtt, config.node, self.spool, self._wake, config.state_dir / "retained.json", sources)

    def patience_s(self, at_most_s: float) -> float:
        """How long `poll` can wait."""
        if self.spool.is_salvaging:
            return 0.0
        return min(
            at_most_s,
            0.02 if self.publisher.is_busy else 0.25 if self.spool.waiting and self._config.mqtt else at_most_s,
        )

    def publish(self, source: str, kind: str, payload: bytes) -> None:
        name = f"{source}/{TOPICS.get(kind, kind)}"
        if kind in TOPICS:
            self.recorder.add(payload)
        if kind == "metrics":
            self._heard[source] = json.loads(payload).get("signal", DEFAULT_SIGNAL)
        if kind == "topology":
            self.publisher.retain(name, payload)
            self._topologies[source] = b"%s:%s" % (json.dumps(source).encode(), payload)
            self._topology_server.content = b"{%s}" % b",".join(self._topologies.values())
        elif kind in TOPICS and self._config.mqtt:
            self.spool.append(f"gridsniff/{self._config.node}/{name}", payload, time.monotonic())
        else:
            self.publisher.send_bulk(name, payload)

    def publish_status(self, status: bytes) -> None:
        self.publisher.retain("status", status)

    def report(self, source: SourceConfig, event: str, details: Fields) -> None:
        log_event(details.get("about", source.name), event, {key: details[key] for key in details if key != "about"})
        signal = self._heard.get(source.name, DEFAULT_SIGNAL) if source.signal == AUTO else source.signal
        envelope = self._envelopes.setdefault((source.name, signal), Envelope(self._config.node, source.name, signal))
        envelope.clock_synced = host.clock_synced()
        record = envelope.wrap("event", {"event": event, **details}, time.time())
        self.publish(source.name, "event", to_json(record).encode())

    def report_node(self, event: str, details: Fields) -> None:
        self.report(self._config.sources[0], event, {"about": "node", **details})

    def poll(self) -> None:
        self.publisher.poll(time.monotonic())
        self.spool.tick(time.monotonic())

    def apply(self, new: Config) -> None:
        old, self._config = self._config, new
        old_names, new_names = ({source.name for source in config.sources} for config in (old, new))
        if (new.node, new.mqtt, new_names) != (old.node, old.mqtt, old_names):
            self.publisher.close()
            self.publisher = self._new_publisher()
            self._envelopes.clear()
            self._topologies = {name: self._topologies[name] for name in new_names & self._topologies.keys()}
        self.spool.set_cap(round(new.spool.max_mb * 1e6))
        self.recorder.settings = new.history

    def close(self) -> int:
        """Returns how many records could not be saved."""
        self._topology_server.close()
        self.recorder.close()
        return self.spool.close()
