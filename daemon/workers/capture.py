"""The capture process: runs one driver, and never waits for the decoder."""

import os
import threading
import time
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle

from gridsniff.daemon.workers.backlog import Backlog
from gridsniff.daemon.workers.process import Parent, run_worker
from gridsniff.hw.drivers import open_source, reset_device
from gridsniff.hw.settings import DriverSettings

_HEALTH_EVERY_S = 0.5
_ENUMERATION_S = 2.0


def _forward(backlog: Backlog, decoder: Connection) -> None:
    with suppress(OSError), decoder:
        while block := backlog.get():
            decoder.send(block)


def capture(parent: Parent, driver: str, settings: DriverSettings, reset_first: bool) -> None:
    with suppress(OSError):
        os.nice(-10)  # arming on time matters more than anything else here
    backlog, stopping = Backlog(), threading.Event()
    sender = threading.Thread(target=_forward, args=(backlog, Connection(recv_handle(parent.connection))), daemon=True)
    sender.start()
    if reset_first and reset_device(driver, settings):
        parent.send("event", ("usb_reset", {}))
        time.sleep(_ENUMERATION_S)
    source = open_source(driver, settings, lambda event, details: parent.send("event", (event, details)))
    sample_s: float | None = None

    def tell_health() -> None:
        parent.send("health", (source.health(), sample_s, backlog.dropped_samples))

    def attend() -> None:
        while not parent.connection.poll(_HEALTH_EVERY_S):
            tell_health()
        stopping.set()

    threading.Thread(target=attend, daemon=True).start()
    try:
        with closing(source.blocks()) as blocks:
            for block in blocks:
                first, sample_s = sample_s is None, time.monotonic()
                backlog.put(block)
                if first:
                    tell_health()
                if stopping.is_set():
                    break
        tell_health()
        parent.send("draining")
    finally:
        backlog.put(None)
        sender.join()
    parent.send("ended")


if __name__ == "__main__":
    run_worker(capture)
