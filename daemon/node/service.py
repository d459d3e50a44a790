"""The service's main process: one loop that joins the sources, the spool and the broker."""

import json
import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from multiprocessing.connection import wait
from typing import Any

from gridsniff.daemon.node import host, systemd
from gridsniff.daemon.node.config import Config, SourceConfig, load_config
from gridsniff.daemon.node.logs import log, log_event
from gridsniff.daemon.node.problems import find_problems
from gridsniff.daemon.node.publisher import Publisher
from gridsniff.daemon.node.spool.queue import Spool
from gridsniff.daemon.node.state_dir import Claim
from gridsniff.daemon.node.status_socket import STATUS, TOPOLOGY, StatusServer
from gridsniff.daemon.node.supervisor import Supervisor
from gridsniff.daemon.records.envelope import SCHEMA, TOPICS, Envelope, to_json
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable
from gridsniff.dsp.timestamps import iso_time

_TICK_S = 0.25
_HOST_EVERY_S = 2.0
_LOSS_EVERY_S = 10.0
_CLOCK_STEP_S = 1.0
_DRAINING_S = 10.0  # for a decoder that is behind; the unit allows 20 s for the whole stop


class Service:
    def __init__(self, config: Config) -> None:
        self._config, self._claim = config, Claim(config.state_dir)
        self._version, self._started_s = version("gridsniff"), time.monotonic()
        self._wake_read, self._wake_write = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._spool = Spool(config.state_dir, round(config.spool.max_mb * 1e6), self._report_node)
        self._publisher = Publisher(config.mqtt, config.node, self._spool, self._wake)
        self._supervisors = {source.name: self._supervise(source) for source in config.sources}
        self._host, self._system = host.Host(config.state_dir), dict[str, Any]()
        self._topologies: dict[str, bytes] = {}
        self._topology_server = StatusServer(config.state_dir, TOPOLOGY, b"{}")
        self._due_s: dict[str, float] = {}
        self._config_error: str | None = None
        self._told: dict[str, object] = {"clock": time.time() - time.monotonic()}
        self._stop = self._reload = False

    def _wake(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._wake_write, b".")

    def _on_signal(self, number: int, frame: object) -> None:
        self._reload |= number == signal.SIGHUP
        self._stop |= number != signal.SIGHUP
        self._wake()

    def _supervise(self, source: SourceConfig) -> Supervisor:
        config, folder = self._config, self._config.state_dir / "sources" / source.name
        publish, report = partial(self._publish, config.node, source.name), partial(self._report, source)
        return Supervisor(source, config.node, folder, config.mqtt.metrics_interval_s, publish, report)

    def _publish(self, node: str, source: str, kind: str, payload: bytes) -> None:
        topic = f"gridsniff/{node}/{source}/{TOPICS.get(kind, kind)}"
        if kind == "topology":
            self._publisher.retain(topic, payload)
            self._topologies[source] = b"%s:%s" % (json.dumps(source).encode(), payload)
            self._topology_server.content = b"{%s}" % b",".join(self._topologies.values())
        elif kind in TOPICS:
            self._spool.append(topic, payload, time.monotonic())
        else:
            self._publisher.send_bulk(topic, payload)

    def _report(self, source: SourceConfig, event: str, details: Fields) -> None:
        log_event(details.get("about", source.name), event, {key: details[key] for key in details if key != "about"})
        envelope = Envelope(self._config.node, source.name, source.signal)
        envelope.clock_synced = host.clock_synced()
        record = envelope.wrap("event", {"event": event, **details}, time.time())
        self._publish(self._config.node, source.name, "event", to_json(record).encode())

    def _report_node(self, event: str, details: Fields) -> None:
        self._report(self._config.sources[0], event, {"about": "node", **details})

    def _is_due(self, chore: str, every_s: float, now_s: float) -> bool:
        if now_s < self._due_s.get(chore, 0.0):
            return False
        self._due_s[chore] = now_s + every_s
        return True

    def _is_news(self, subject: str, value: object) -> bool:
        before, self._told[subject] = self._told.get(subject), value
        return value != before

    def _status(self, now_s: float) -> Fields:
        sources = [supervisor.describe(now_s) for supervisor in self._supervisors.values()]
        if self._is_due("host", _HOST_EVERY_S, now_s):
            self._system = self._host.describe([os.getpid(), *(pid for source in sources for pid in source["pids"])])
        status = {
            "schema": SCHEMA,
            "kind": "status",
            "node": self._config.node,
            "version": self._version,
            "time": iso_time(time.time()),
            "clock_synced": host.clock_synced(),
            "uptime_s": round(now_s - self._started_s, 1),
            "pid": os.getpid(),
            "config_error": self._config_error,
            "sources": sources,
            "broker": self._publisher.describe(),
            "spool": self._spool.describe(),
            "system": self._system,
        }
        problems = list(find_problems(status))
        return status | {"healthy": not problems, "problems": problems}

    def _notice_changes(self, status: Fields, now_s: float) -> None:
        broker, spool, offset_s = status["broker"], status["spool"], time.time() - time.monotonic()
        before_s, self._told["clock"] = self._told["clock"], offset_s
        if isinstance(before_s, float) and abs(offset_s - before_s) > _CLOCK_STEP_S:
            self._report_node("clock_stepped", {"step_s": round(offset_s - before_s, 3)})
        if (broker["error"] or broker["connected"]) and self._is_news("broker", not broker["error"]):
            self._report_node("broker_failed" if broker["error"] else "broker_connected", {"error": broker["error"]})
        if self._is_news("voltage", status["system"]["under_voltage"] or None):
            self._report_node("under_voltage", {"active": bool(status["system"]["under_voltage"])})
        if spool["dropped"] != self._told["dropped"] and self._is_due("loss", _LOSS_EVERY_S, now_s):
            self._told["dropped"] = spool["dropped"]
            self._report_node("records_dropped", {"dropped": spool["dropped"], "by_cause": spool["dropped_by_cause"]})

    def _tell(self, server: StatusServer, now_s: float) -> None:
        status = self._status(now_s)
        server.content = to_json(status).encode()
        self._notice_changes(status, now_s)
        summary = printable("; ".join(status["problems"]) or "sniffing and publishing")
        if (changed := self._is_news("summary", summary)) | self._is_due(
            "status", self._config.mqtt.metrics_interval_s, now_s
        ):
            self._publisher.retain(f"gridsniff/{self._config.node}/status", server.content)
        if changed:
            systemd.notify(f"STATUS={summary}")
        progress = all(supervisor.makes_progress(now_s) for supervisor in self._supervisors.values())
        if progress and (every_s := systemd.watchdog_interval_s()) and self._is_due("watchdog", every_s, now_s):
            systemd.notify("WATCHDOG=1")

    def _pump(self, timeout_s: float) -> None:
        owners = {
            worker.connection: supervisor for supervisor in self._supervisors.values() for worker in supervisor.workers
        }
        for ready in wait([self._wake_read, *owners], timeout_s):
            if isinstance(ready, int):
                os.read(ready, 1 << 16)
            elif ready in owners:
                owners[ready].receive(ready, time.monotonic())
        self._publisher.poll(time.monotonic())
        self._spool.tick(time.monotonic())

    def _pump_while(self, busy: Callable[[], bool], seconds: float) -> None:
        deadline_s = time.monotonic() + seconds
        while busy() and time.monotonic() < deadline_s:
            self._pump(0.05)

    def _retire(self, supervisors: list[Supervisor]) -> None:
        """Capture stops first, so that the decoders can finish what was heard."""
        for supervisor in supervisors:
            supervisor.stop_capture()
        self._pump_while(lambda: any(supervisor.is_capturing for supervisor in supervisors), _DRAINING_S)
        for supervisor in supervisors:
            supervisor.stop_decoder()
        self._pump_while(lambda: any(supervisor.workers for supervisor in supervisors), 3.0)
        for supervisor in supervisors:
            supervisor.kill()

    def _apply(self, new: Config) -> None:
        old = self._config
        if new.state_dir != old.state_dir:
            raise InputError("state_dir cannot change while the service runs; restart it")
        same_for_all = (new.node, new.mqtt.metrics_interval_s) == (old.node, old.mqtt.metrics_interval_s)
        kept = {name: one for name, one in self._supervisors.items() if same_for_all and one.source in new.sources}
        self._retire([supervisor for name, supervisor in self._supervisors.items() if name not in kept])
        self._config = new
        if (new.node, new.mqtt) != (old.node, old.mqtt):
            self._publisher.close()
            self._publisher = Publisher(new.mqtt, new.node, self._spool, self._wake)
        self._spool.set_cap(round(new.spool.max_mb * 1e6))
        self._supervisors = {source.name: kept.get(source.name) or self._supervise(source) for source in new.sources}
        self._due_s.clear()

    def _reload_config(self) -> None:
        self._reload = False
        try:
            self._apply(load_config(self._config.path))
            self._config_error = None
        except InputError as fault:
            self._config_error = str(fault)
        self._report_node("config_refused" if self._config_error else "config_reloaded", {"error": self._config_error})

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._on_signal)
        for supervisor in self._supervisors.values():
            supervisor.tick(time.monotonic())
        self._spool.open()
        self._told["dropped"] = self._spool.dropped
        self._report_node("service_started", {"version": self._version, "unclean_stop": self._claim.unclean})
        server = StatusServer(self._config.state_dir, STATUS, to_json(self._status(time.monotonic())).encode())
        systemd.notify("READY=1")
        try:
            while not self._stop:
                if self._is_due("tick", _TICK_S, now_s := time.monotonic()):
                    for supervisor in self._supervisors.values():
                        supervisor.tick(now_s)
                    self._tell(server, now_s)
                self._pump(0.02 if self._spool.waiting and self._publisher.link.connected else _TICK_S)
                if self._reload:
                    self._reload_config()
            systemd.notify("STOPPING=1")
            self._retire(list(self._supervisors.values()))
            self._report_node("service_stopped", {})
            last = self._status(time.monotonic()) | {"healthy": False, "problems": ["the service was stopped"]}
            self._publisher.retain(f"gridsniff/{self._config.node}/status", to_json(last).encode())
            self._publisher.close()
        finally:
            server.close()
            self._topology_server.close()
            if lost := self._spool.close():
                log.error("%d records could not be saved and are lost", lost)
        self._claim.release()
