"""Gathers the node's status, and tells it: on the socket, to the broker, to systemd, and as events when it changes."""

import math
import os
import secrets
import time
from collections.abc import Collection
from importlib.metadata import version

from gridsniff.daemon.node import host, systemd
from gridsniff.daemon.node.config import Config
from gridsniff.daemon.node.outbox import Outbox
from gridsniff.daemon.node.problems import find_problems
from gridsniff.daemon.node.state_dir import unit_advice
from gridsniff.daemon.node.status_socket import STATUS, StatusServer
from gridsniff.daemon.node.supervisor import Supervisor
from gridsniff.daemon.records.envelope import SCHEMA, to_json
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable
from gridsniff.dsp.timestamps import iso_time

_HOST_EVERY_S = 4.0
_LOSS_EVERY_S = 10.0
_CLOCK_STEP_S = 1.0


class Health:
    def __init__(self, config: Config, outbox: Outbox) -> None:
        self._config, self._outbox = config, outbox
        self.version, self._started_s = version("gridsniff"), time.monotonic()
        self._host, self._system = host.Host(config.state_dir), Fields()
        self._instance, self._watchdog_s = secrets.token_hex(4), systemd.watchdog_interval_s()
        self._server: StatusServer | None = None
        self._due_s: dict[str, float] = {}
        self._told: dict[str, object] = {}
        self._unix_less_host_s = time.time() - time.monotonic()
        self.config_error: str | None = None

    def start(self, supervisors: Collection[Supervisor]) -> None:
        self._told["dropped"] = self._outbox.spool.dropped
        status = self._status(supervisors, time.monotonic())
        self._server = StatusServer(self._config.state_dir, STATUS, to_json(status).encode())

    def apply(self, new: Config) -> None:
        self._config = new
        self._due_s.clear()

    def _is_due(self, chore: str, every_s: float, now_s: float) -> bool:
        if now_s < self._due_s.get(chore, 0.0):
            return False
        self._due_s[chore] = now_s + every_s
        return True

    def _is_news(self, subject: str, value: object) -> bool:
        before, self._told[subject] = self._told.get(subject), value
        return value != before

    def _status(self, supervisors: Collection[Supervisor], now_s: float) -> Fields:
        sources = [supervisor.describe(now_s) for supervisor in supervisors]
        self._host.power.look(now_s)
        if self._is_due("host", _HOST_EVERY_S, now_s):
            self._system = self._host.describe([os.getpid(), *(pid for source in sources for pid in source["pids"])])
        status = {
            "schema": SCHEMA,
            "kind": "status",
            "node": self._config.node,
            "version": self.version,
            "time": iso_time(time.time()),
            "clock_synced": host.clock_synced(),
            "uptime_s": round(now_s - self._started_s, 1),
            "pid": os.getpid(),
            "instance": self._instance,
            "config_error": self.config_error,
            "sources": sources,
            "broker": self._outbox.publisher.describe(),
            "spool": self._spool_status(),
            "history": self._outbox.recorder.describe(),
            "system": self._system | self._host.power.describe(now_s),
        }
        problems = list(find_problems(status))
        return status | {"healthy": not problems, "problems": problems}

    def _spool_status(self) -> Fields:
        spool = self._outbox.spool.describe()
        spool["room_h"] = self._outbox.spool.room_h(time.monotonic())
        if spool["error"] and "INVOCATION_ID" in os.environ and (advice := unit_advice(self._config.state_dir)):
            spool["error"] += f"; {advice}"
        return spool

    def _notice_changes(self, status: Fields, now_s: float) -> None:
        broker, spool, report = status["broker"], status["spool"], self._outbox.report_node
        before_s, self._unix_less_host_s = self._unix_less_host_s, time.time() - time.monotonic()
        if abs(step_s := self._unix_less_host_s - before_s) > _CLOCK_STEP_S:
            report("clock_stepped", {"step_s": round(step_s, 3)})
        if (broker["error"] or broker["connected"]) and self._is_news("broker", not broker["error"]):
            report("broker_failed" if broker["error"] else "broker_connected", {"error": broker["error"]})
        if self._is_news("history", error := status["history"]["error"]):
            report("history_failed" if error else "history_recovered", {"error": error})
        if self._is_news("voltage", status["system"]["under_voltage"] or None):
            report("under_voltage", {"active": bool(status["system"]["under_voltage"])})
        if spool["dropped"] != self._told["dropped"] and self._is_due("loss", _LOSS_EVERY_S, now_s):
            self._told["dropped"] = spool["dropped"]
            report("records_dropped", {"dropped": spool["dropped"], "by_cause": spool["dropped_by_cause"]})

    @property
    def told_every_s(self) -> float:
        """Often enough for the broker and the watchdog to hear in time."""
        return min(self._config.metrics_interval_s, self._watchdog_s or math.inf) / 2

    def tell(self, supervisors: Collection[Supervisor], now_s: float) -> bool:
        """Returns whether the node is healthy."""
        status = self._status(supervisors, now_s)
        content = to_json(status).encode()
        if self._server:
            self._server.content = content
        self._notice_changes(status, now_s)
        summary = printable(
            "; ".join(status["problems"]) or f"sniffing and {'publishing' if self._config.mqtt else 'recording'}"
        )
        changed = self._is_news("summary", summary)
        if self._is_due("status", self._config.metrics_interval_s, now_s) or changed:
            self._outbox.publish_status(content)
        if changed:
            systemd.notify(f"STATUS={summary}")
        progress = all(supervisor.makes_progress(now_s) for supervisor in supervisors)
        if progress and self._watchdog_s and self._is_due("watchdog", self._watchdog_s, now_s):
            systemd.notify("WATCHDOG=1")
        return not status["problems"]

    def tell_stopped(self, supervisors: Collection[Supervisor]) -> None:
        last = self._status(supervisors, time.monotonic()) | {"healthy": False, "problems": ["the service was stopped"]}
        self._outbox.publish_status(to_json(last).encode())

    def close(self) -> None:
        if self._server:
            self._server.close()
