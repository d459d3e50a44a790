"""Keeps one source's two processes running."""

import socket
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import send_handle
from pathlib import Path
from typing import Any

from gridsniff.daemon.node.config import SourceConfig
from gridsniff.daemon.node.vitals import Vitals
from gridsniff.daemon.node.workers.process import Worker
from gridsniff.dsp.stream import Fields
from gridsniff.hw.backoff import Backoff

_STEADY_S = 30.0


class Supervisor:
    def __init__(
        self,
        source: SourceConfig,
        node: str,
        folder: Path,
        interval_s: float,
        publish: Callable[[str, bytes], None],
        report: Callable[[str, Fields], None],
    ) -> None:
        self.source, self._node, self._folder, self._interval_s = source, node, folder, interval_s
        self._publish, self._report = publish, report
        self._capture: Worker | None = None
        self._decoder: Worker | None = None
        self._backoff = Backoff(0.5, 60.0)
        self._vitals = Vitals(source.stall_s)
        self._due_s, self._stopping = 0.0, False

    @property
    def workers(self) -> list[Worker]:
        return [worker for worker in (self._capture, self._decoder) if worker]

    def _start(self, now_s: float) -> None:
        if self._decoder is None:
            self._decoder = Worker("decode", self.source, self._node, self._folder, self._interval_s)
            self._vitals.decoder_started(now_s)
        if self._capture is None and not self._vitals.ended:
            reset_first = self._backoff.failures % 3 == 2  # reopening has been tried
            self._capture = Worker("capture", self.source.driver, self.source.settings, reset_first, self._interval_s)
            self._vitals.capture_started(now_s)
            self._decoder.send("connect")
            for worker, end in zip(self.workers, socket.socketpair(), strict=True):
                with end, suppress(OSError):
                    send_handle(worker.connection, end.fileno(), worker.process.pid)

    def _fail(self, worker: Worker, error: str | None, now_s: float) -> None:
        ending = worker.kill()
        if worker is self._decoder:
            self._decoder, error = None, error or f"the decoder died ({ending})"
        if self._capture and not self._stopping:
            self._capture.kill()
        if worker is self._capture or not self._stopping:
            self._capture = None
        if self._stopping:
            return
        error = error or f"the capture process died ({ending})"
        if error != self._vitals.error:
            self._report("source_failed", {"error": error})
        self._vitals.error, self._due_s = error, now_s + self._backoff.fail()
        self._vitals.restarts += 1

    def _hear_health(self, device: Fields, sample_s: float | None, dropped: int, now_s: float) -> None:
        vitals = self._vitals
        if vitals.hear_health(device, sample_s, dropped, now_s):
            self._report("decoder_behind", {"error": "samples were dropped, as decoding is too slow"})
        if sample_s and vitals.error and vitals.alive_s:
            vitals.error = None
            self._report("source_recovered", {})
        if sample_s and sample_s - vitals.capture_since_s > _STEADY_S:
            self._backoff.reset()

    def _hear_decoder(self, device: Fields, conventions: list[Fields] | None, shedding: bool, now_s: float) -> None:
        self._vitals.hear_decoder(device, now_s)
        if shedding != self._vitals.shedding:
            self._report("shedding", {"active": shedding})
        self._vitals.conventions, self._vitals.shedding = conventions, shedding

    def receive(self, connection: "Connection[Any, Any]", now_s: float) -> None:
        worker = next((worker for worker in self.workers if worker.connection is connection), None)
        if worker is None:
            return
        try:
            name, content = connection.recv()
        except (EOFError, OSError):
            name, content = "failed", None
        if name == "records":
            for kind, payload in content:
                self._vitals.hear_record(kind, payload, now_s)
                self._publish(kind, payload)
        elif name == "event":
            self._report(*content)
        elif name == "health":
            self._hear_health(content[0], content[1], content[2], now_s)
        elif name == "alive":
            self._hear_decoder(content[0], content[1], content[2], now_s)
        elif name == "draining":
            self._vitals.ended = True
        elif name == "ended":
            worker.kill()
            self._capture = None
            if not self._stopping:
                self._report("source_ended", {})
        else:
            self._fail(worker, content, now_s)

    def tick(self, now_s: float) -> None:
        if self._stopping:
            return
        self._vitals.tick(now_s)
        if self._decoder and (fault := self._vitals.decoder_fault(now_s)):
            self._fail(self._decoder, fault, now_s)
        if self._capture and (fault := self._vitals.capture_fault(now_s)):
            self._fail(self._capture, fault, now_s)
        if now_s >= self._due_s:
            self._start(now_s)

    def makes_progress(self, now_s: float) -> bool:
        """Samples are being decoded, or a known fault is being worked on."""
        return self._decoder is not None if self._vitals.alive_s is None else self._vitals.is_decoding(now_s)

    def describe(self, now_s: float) -> Fields:
        names = {"name": self.source.name, "signal": self.source.signal, "driver": self.source.driver}
        return names | self._vitals.describe(now_s) | {"pids": [worker.process.pid for worker in self.workers]}

    def stop_capture(self) -> None:
        self._stopping = True
        if self._capture:
            self._capture.send("stop")

    @property
    def is_capturing(self) -> bool:
        return self._capture is not None

    def stop_decoder(self) -> None:
        if self._capture:
            self._capture.kill()
            self._capture = None
        if self._decoder:
            self._decoder.send("stop")

    def kill(self) -> None:
        for worker in self.workers:
            worker.kill()
        self._capture = self._decoder = None
