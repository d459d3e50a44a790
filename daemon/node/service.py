"""The service's main process: one loop that joins the sources, the spool and the broker."""

import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from gridsniff.daemon.node import systemd
from gridsniff.daemon.node.config import Config, SourceConfig, load_config
from gridsniff.daemon.node.health import Health
from gridsniff.daemon.node.logs import log
from gridsniff.daemon.node.outbox import Outbox
from gridsniff.daemon.node.state_dir import Claim
from gridsniff.daemon.node.supervisor import Supervisor
from gridsniff.daemon.node.workers.process import readable
from gridsniff.dsp.errors import InputError

_TICK_S, _TROUBLED_TICK_S = 1.1, 0.3
_EARLY = 0.25  # of a tick, by which it is brought forward to share a waking
_DRAINING_S = 10.0  # for a decoder that is behind; the unit allows 20 s for the whole stop


class Service:
    def __init__(self, config: Config) -> None:
        self._config, self._claim = config, Claim(config.state_dir)
        self._wake_read, self._wake_write = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._outbox = Outbox(config, self._wake)
        self._health = Health(config, self._outbox)
        self._supervisors = {source.name: self._supervise(source) for source in config.sources}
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
        publish, report = partial(self._outbox.publish, source.name), partial(self._outbox.report, source)
        return Supervisor(source, config.node, folder, config.metrics_interval_s, publish, report)

    def _pump(self, timeout_s: float) -> None:
        owners = {
            worker.connection.fileno(): (supervisor, worker.connection)
            for supervisor in self._supervisors.values()
            for worker in supervisor.workers
        }
        for ready in readable([self._wake_read, *owners], timeout_s):
            if ready == self._wake_read:
                os.read(ready, 1 << 16)
            else:
                supervisor, connection = owners[ready]
                supervisor.receive(connection, time.monotonic())
        self._outbox.poll()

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
        same_for_all = (new.node, new.metrics_interval_s) == (old.node, old.metrics_interval_s)
        kept = {name: one for name, one in self._supervisors.items() if same_for_all and one.source in new.sources}
        self._retire([supervisor for name, supervisor in self._supervisors.items() if name not in kept])
        self._config = new
        self._outbox.apply(new)
        self._health.apply(new)
        self._supervisors = {source.name: kept.get(source.name) or self._supervise(source) for source in new.sources}

    def _reload_config(self) -> None:
        self._reload, error = False, None
        try:
            self._apply(load_config(self._config.path))
        except InputError as fault:
            error = str(fault)
        self._health.config_error = error
        self._outbox.report_node("config_refused" if error else "config_reloaded", {"error": error})

    def _start(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._on_signal)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        for supervisor in self._supervisors.values():
            supervisor.tick(time.monotonic())
        self._outbox.open()
        started = {"version": self._health.version, "unclean_stop": self._claim.unclean}
        self._outbox.report_node("service_started", started)
        for doubt in self._config.doubts():
            self._outbox.report_node("config_doubtful", {"error": doubt})
        self._health.start(self._supervisors.values())
        systemd.notify("READY=1")

    def _loop(self) -> None:
        tick_s = every_s = 0.0
        while not self._stop:
            if (now_s := time.monotonic()) >= tick_s - _EARLY * every_s:
                for supervisor in self._supervisors.values():
                    supervisor.tick(now_s)
                healthy = self._health.tell(self._supervisors.values(), now_s)
                every_s = min(_TICK_S if healthy else _TROUBLED_TICK_S, self._health.told_every_s)
                tick_s = now_s + every_s
            self._pump(self._outbox.patience_s(tick_s - time.monotonic()))
            if self._reload:
                self._reload_config()

    def _finish(self) -> None:
        systemd.notify("STOPPING=1")
        self._retire(list(self._supervisors.values()))
        self._outbox.report_node("service_stopped", {})
        self._health.tell_stopped(self._supervisors.values())
        self._outbox.publisher.close()

    def run(self) -> None:
        try:
            self._start()
            self._loop()
            self._finish()
        finally:
            self._health.close()
            if lost := self._outbox.close():
                log.error("%d records could not be saved and are lost", lost)
        self._claim.release()
