"""The capture process: runs one driver, does none of its arithmetic, and never waits for the decoder."""

import os
import threading
import time
from collections.abc import Generator
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle

from gridsniff.daemon.node.workers.backlog import Backlog
from gridsniff.daemon.node.workers.process import Parent, readable, run_worker
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw.drivers import open_raw_source, open_source, reset_device
from gridsniff.hw.settings import DriverSettings
from gridsniff.hw.source import Batch

_GATHER_S = 1.0  # each batch meets cold caches, in every process that it wakes
_BATCHES_AN_INTERVAL = 4  # at least, so that no interval's metrics go without samples
_HEALTH_EVERY_S = 0.5  # along with samples
_HEALTH_AT_LATEST_S = 1.25
_ENUMERATION_S = 2.0
_STOPPING_S = 1.5  # for a device to hand over what it holds


def _forward(backlog: Backlog, decoder: Connection) -> None:
    with suppress(OSError), decoder:
        while item := backlog.get():
            decoder.send((item, backlog.fill))


class _Capture:
    def __init__(
        self, parent: Parent, driver: str, settings: DriverSettings, decoder: Connection, gather_s: float
    ) -> None:
        self._parent, self._backlog = parent, Backlog()
        self._raw = open_raw_source(driver, settings, self._report)
        source = self._raw or open_source(driver, settings, self._report)
        self._health = source.health
        self._items: Generator[SampleBlock | Batch, None, None] = (
            source.blocks() if hasattr(source, "blocks") else source.batches(gather_s)
        )
        self._sample_s: float | None = None
        self._told_s = time.monotonic()
        self._stopping, self._emptied = threading.Event(), threading.Event()
        self._sender = threading.Thread(target=_forward, args=(self._backlog, decoder), daemon=True)

    def _report(self, event: str, details: Fields) -> None:
        self._parent.send("event", (event, details))

    def _tell_health(self) -> None:
        self._told_s = time.monotonic()
        self._parent.send("health", (self._health(), self._sample_s, self._backlog.dropped_samples))

    def _health_due_in_s(self) -> float:
        return self._told_s + (_HEALTH_AT_LATEST_S if self._sample_s else _HEALTH_EVERY_S) - time.monotonic()

    def _drain(self) -> None:
        self._backlog.put(None)
        self._sender.join()

    def _attend(self) -> None:
        while not readable([self._parent.connection.fileno()], self._health_due_in_s()):
            if self._health_due_in_s() <= 0:
                self._tell_health()
        self._stopping.set()
        if self._raw:
            self._raw.stop()
        if not self._emptied.wait(_STOPPING_S):  # a silent device must not keep back what it gave before
            self._drain()
            self._parent.send("ended")

    def run(self) -> None:
        self._sender.start()
        threading.Thread(target=self._attend, daemon=True).start()
        try:
            with closing(self._items):
                for item in self._items:
                    first, self._sample_s = self._sample_s is None, time.monotonic()
                    self._backlog.put(item)
                    if first or self._sample_s - self._told_s >= _HEALTH_EVERY_S:
                        self._tell_health()
                    if self._stopping.is_set() and not self._raw:
                        break
            self._tell_health()
            self._parent.send("draining")
        finally:
            self._emptied.set()
            self._drain()
        self._parent.send("ended")


def capture(
    parent: Parent, driver: str, settings: DriverSettings, reset_first: bool, metrics_interval_s: float
) -> None:
    with suppress(OSError):
        os.nice(-10)  # keeping up with the device matters more than anything else here
    decoder = Connection(recv_handle(parent.connection))
    if reset_first and reset_device(driver, settings):
        parent.send("event", ("usb_reset", {}))
        time.sleep(_ENUMERATION_S)
    _Capture(parent, driver, settings, decoder, min(_GATHER_S, metrics_interval_s / _BATCHES_AN_INTERVAL)).run()


if __name__ == "__main__":
    run_worker(capture)
