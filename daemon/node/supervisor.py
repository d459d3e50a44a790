"""Keeps one source's two processes running, and knows how they are."""

import json
import socket
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import send_handle
from pathlib import Path
from typing import Any

from gridsniff.daemon.node.config import SourceConfig
from gridsniff.daemon.node.workers.process import Worker
from gridsniff.dsp.stream import Fields
from gridsniff.hw.backoff import Backoff

_COMPILING_S = 900.0  # the first start on a small Pi
_OPENING_S = 30.0
_DECODER_LATE_S, _DECODER_HUNG_S = 5.0, 30.0
_SCOPES_RECOVERY_S = 120.0  # a relay reopens and resets its scopes itself, so it gets longer before a restart
_STEADY_S = 30.0
_TRIGGER_WAIT_S = 7.0  # on a silent line, a scope that waits for its trigger gives a window only now and then
_HOST_STALL_S = 2.0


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
        self.source, self._decoder_arguments = source, (source, node, folder, interval_s)
        self._publish, self._report = publish, report
        self._capture: Worker | None = None
        self._decoder: Worker | None = None
        self._backoff = Backoff(0.5, 60.0)
        self._due_s = self._capture_since_s = self._decoder_since_s = self._health_s = 0.0
        self._excused_s = self._ticked_s = 0.0
        self._alive_s: float | None = None
        self._sample_s: float | None = None
        self._frame_s: float | None = None
        self._device: Fields = {}
        self._assembly: Fields = {}
        self._metrics: Fields | None = None
        self._error: str | None = None
        self._ended = self._stopping = False
        self._restarts = self._frames = self._dropped = self._dropped_before = 0

    @property
    def workers(self) -> list[Worker]:
        return [worker for worker in (self._capture, self._decoder) if worker]

    def _start(self, now_s: float) -> None:
        if self._decoder is None:
            self._decoder, self._decoder_since_s, self._alive_s = (
                Worker("decode", *self._decoder_arguments),
                now_s,
                None,
            )
        if self._capture is None and not self._ended:
            reset_first = self._backoff.failures % 3 == 2  # reopening has been tried
            self._capture = Worker("capture", self.source.driver, self.source.settings, reset_first)
            self._capture_since_s = self._health_s = now_s
            self._dropped_before = self._dropped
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
        if error != self._error:
            self._report("source_failed", {"error": error})
        self._error, self._due_s = error, now_s + self._backoff.fail()
        self._restarts += 1

    def _hear_health(self, device: Fields, sample_s: float | None, dropped: int, now_s: float) -> None:
        if self._device.get("mode") == "none" != device.get("mode"):
            self._excused_s = now_s  # scopes that have just come back need time for their first samples
        self._device, self._health_s, self._sample_s = device, now_s, sample_s or self._sample_s
        if self._dropped_before + dropped > self._dropped == self._dropped_before:
            self._report("decoder_behind", {"error": "samples were dropped, as decoding is too slow"})
        self._dropped = self._dropped_before + dropped
        if sample_s and self._error and self._alive_s:
            self._error = None
            self._report("source_recovered", {})
        if sample_s and sample_s - self._capture_since_s > _STEADY_S:
            self._backoff.reset()

    def _hear_records(self, records: list[tuple[str, bytes]], now_s: float) -> None:
        for kind, payload in records:
            if kind == "metrics":
                self._metrics = json.loads(payload)
            elif kind in ("frame", "image"):
                self._frames, self._frame_s = self._frames + 1, now_s
            self._publish(kind, payload)

    def receive(self, connection: "Connection[Any, Any]", now_s: float) -> None:
        worker = next((worker for worker in self.workers if worker.connection is connection), None)
        if worker is None:
            return
        try:
            name, content = connection.recv()
        except (EOFError, OSError):
            name, content = "failed", None
        if name == "records":
            self._hear_records(content, now_s)
        elif name == "event":
            self._report(*content)
        elif name == "health":
            self._hear_health(content[0], content[1], content[2], now_s)
        elif name == "alive":
            self._alive_s, self._assembly = now_s, content
        elif name == "draining":
            self._ended = True
        elif name == "ended":
            worker.kill()
            self._capture = None
            if not self._stopping:
                self._report("source_ended", {})
        else:
            self._fail(worker, content, now_s)

    def _starved_s(self, now_s: float) -> float:
        return now_s - max(self._sample_s or 0.0, self._capture_since_s, self._excused_s)

    def tick(self, now_s: float) -> None:
        if self._stopping:
            return
        if self._ticked_s and now_s - self._ticked_s > _HOST_STALL_S:  # the workers' news has not been read yet
            self._excused_s, self._health_s, self._alive_s = now_s, now_s, self._alive_s and now_s
        self._ticked_s = now_s
        if self._decoder:
            silent_s = now_s - (self._alive_s or self._decoder_since_s)
            if silent_s > (_DECODER_HUNG_S if self._alive_s else _COMPILING_S):
                self._fail(self._decoder, "the decoder hung", now_s)
        if self._capture and not self._ended:
            stall_s, has_run = self.source.stall_s, (self._sample_s or 0.0) > self._capture_since_s
            if self._device.get("mode") == "none" and now_s - self._health_s < stall_s:
                stall_s = max(stall_s, _SCOPES_RECOVERY_S)
            elif self._device.get("mode") == "trigger":
                stall_s = max(stall_s, _TRIGGER_WAIT_S)
            if self._starved_s(now_s) > (stall_s if has_run else max(stall_s, _OPENING_S)):
                self._fail(self._capture, f"it stalled: no samples for {stall_s:g} s", now_s)
        if now_s >= self._due_s:
            self._start(now_s)

    def state(self, now_s: float) -> str:
        if self._error or self._device.get("mode") == "none":
            return "failed"
        if self._alive_s is None or self._sample_s is None:
            return "starting"
        if now_s - self._alive_s > _DECODER_LATE_S:
            return "stalled"
        if self._ended:
            return "ended"
        return (
            "stalled"
            if self._starved_s(now_s) > (_TRIGGER_WAIT_S if self._device.get("mode") == "trigger" else 3)
            else "running"
        )

    def makes_progress(self, now_s: float) -> bool:
        """Samples are being decoded, or a known fault is being worked on."""
        if self._alive_s is None:
            return self._decoder is not None
        return now_s - self._alive_s < _DECODER_LATE_S and self.state(now_s) != "stalled"

    def describe(self, now_s: float) -> Fields:
        return {
            "name": self.source.name,
            "signal": self.source.signal,
            "driver": self.source.driver,
            "state": self.state(now_s),
            "error": self._error,
            "restarts": self._restarts,
            "frames": self._frames,
            "last_sample_age_s": self._sample_s and round(max(0.0, now_s - self._sample_s), 1),
            "last_frame_age_s": self._frame_s and round(now_s - self._frame_s, 1),
            "dropped_samples": self._dropped,
            "pids": [worker.process.pid for worker in self.workers],
            "device": self._device and self._device | self._assembly,
            "metrics": self._metrics,
        }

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
