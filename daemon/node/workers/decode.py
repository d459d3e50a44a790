"""The decoding process. It outlives capture processes, so metrics go on while a source is down."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from pathlib import Path

from gridsniff.daemon.node import host
from gridsniff.daemon.node.config import SourceConfig
from gridsniff.daemon.node.workers import memory
from gridsniff.daemon.node.workers.conventions import ConventionKeeper
from gridsniff.daemon.node.workers.evidence import Evidence
from gridsniff.daemon.node.workers.intake import Intake
from gridsniff.daemon.node.workers.other_signal import OtherSignal
from gridsniff.daemon.node.workers.process import Parent, readable, run_worker
from gridsniff.daemon.node.workers.shedding import Shedding
from gridsniff.daemon.node.workers.topology import TopologyKeeper
from gridsniff.daemon.records.envelope import TOPICS, Envelope, to_json
from gridsniff.daemon.records.pipeline import Pipeline, Result
from gridsniff.daemon.signals.outputs import Outputs
from gridsniff.daemon.signals.table import DECODERS
from gridsniff.dsp.blocks.streams import joined
from gridsniff.dsp.stream import Fields, SampleBlock

_CHORES_S = 1.1  # a little longer than a relay's batch
_STARVED_S = 2.0  # without a block for so long, the stream has broken


class Decoding:
    def __init__(self, parent: Parent, source: SourceConfig, node: str, folder: Path, interval_s: float) -> None:
        self._parent, self._interval_s = parent, interval_s
        self._coupler = {"coupler_loss_db": source.coupler_loss_db} if source.coupler_loss_db else {}
        decoder = DECODERS[source.signal].make_decoder(source.options, live=True)
        self._pipeline = Pipeline(decoder, Envelope(node, source.name, source.signal))
        self._pipeline.envelope.clock_synced = host.clock_synced()
        self._evidence = Evidence(folder / "evidence", source.evidence_mb) if source.evidence_mb else None
        parts = self._pipeline.parts

        def path(stem: str, signal: str) -> Path:
            return folder / (f"{stem}.json" if len(parts) == 1 else f"{stem}-{signal}.json")

        self._keepers = {
            name: TopologyKeeper(part.topology, path("topology", name))
            for name, part in parts.items()
            if hasattr(part, "topology")
        }
        self._conventions = {
            name: ConventionKeeper(part.conventions, path("conventions", name))
            for name, part in parts.items()
            if hasattr(part, "conventions")
        }
        outputs: Outputs = DECODERS[source.signal].part("outputs", "OUTPUTS", Outputs())
        self._products = outputs.products(
            source.options, folder, lambda batch: parent.send("records", [("stream", batch)])
        )
        self._shed, self._shedding = getattr(decoder, "shed", None), Shedding()
        self._other = OtherSignal(source.signal)
        self._capture: Connection | None = None
        self._intake = Intake(source.driver, source.settings)
        self._metrics_s = time.monotonic()
        self._flushed = True
        self._disk_faults: set[str] = set()
        for what, keepers in (("topology", self._keepers), ("conventions", self._conventions)):
            for keeper in keepers.values():
                with self._sparing_disk(what):
                    if error := keeper.restore():
                        parent.send("event", (f"{what}_damaged", {"error": error}))

    @contextmanager
    def _sparing_disk(self, what: str) -> Iterator[None]:
        try:
            yield
        except OSError as fault:
            if what not in self._disk_faults:
                self._parent.send("event", ("write_failed", {"what": what, "error": fault.strerror}))
            self._disk_faults.add(what)

    def _publish(self, records: list[Fields]) -> None:
        if records:
            self._parent.send("records", [(record["kind"], to_json(record).encode()) for record in records])

    def _handle(self, results: list[Result]) -> None:
        for record, data in results:
            if record["kind"] == "frame":
                self._other.stop()
            if data is not None:
                with self._sparing_disk(record["kind"]):
                    self._products.take(record, data)
            if keeper := self._keepers.get(record["signal"]):
                keeper.notice(record)
            if self._evidence:
                with self._sparing_disk("evidence"):
                    self._evidence.consider(record)
        self._publish([record for record, _ in results if record["kind"] in TOPICS])

    def _feed(self, blocks: list[SampleBlock]) -> None:
        for block in blocks if self._evidence else joined(blocks):  # evidence keeps each window's marks
            self._flushed = False
            if self._evidence:
                self._evidence.recent.add(block)
            self._handle(self._pipeline.feed(block))
            self._other.add(block)

    def _flush(self) -> None:
        self._feed(self._intake.flush())
        if not self._flushed:
            self._handle(self._pipeline.flush())
        self._flushed = True

    def _receive(self, capture: Connection) -> None:
        try:
            item, fill = capture.recv()
        except (EOFError, OSError):
            capture.close()
            self._capture = None
            self._flush()
        else:
            if self._shed:
                self._shed(self._shedding.decide(fill, time.monotonic()))
            self._feed(self._intake.add(item))

    def _chores(self, now_s: float, last: bool = False) -> None:
        self._products.flush()
        pipeline, starved_s = self._pipeline, now_s - self._intake.block_s
        pipeline.envelope.clock_synced = host.clock_synced()
        if starved_s > _STARVED_S or last:
            self._flush()
        if now_s - self._metrics_s >= self._interval_s or last:
            metrics = pipeline.metrics(
                time.time(), now_s - self._metrics_s, starved_s if starved_s > _STARVED_S else 0.0
            )
            self._metrics_s = now_s
            self._publish([one | self._coupler for one in metrics])
        due_s, heard = float("inf") if last else now_s, pipeline.speakers
        for name, keeper in self._keepers.items():
            if name in heard and (described := keeper.due_for_publishing(due_s)):
                self._publish([pipeline.topology(name, described, time.time(), round(pipeline.offset_s, 6))])
            with self._sparing_disk("topology"):
                keeper.save_if_due(due_s)
        for own in self._conventions.values():
            with self._sparing_disk("conventions"):
                own.save_if_changed()
        conventions = self._conventions[heard[0]].adoption.describe() if self._conventions else None
        health = self._intake.health() | ({"problem": self._other.problem} if self._other.problem else {})
        self._parent.send("alive", (health, conventions, self._shedding.is_recent(now_s)))
        memory.trim_heap()

    def _drain(self) -> None:
        while self._capture and self._capture.poll(0.2):
            self._receive(self._capture)

    def run(self) -> None:
        control, chores_s = self._parent.connection, 0.0
        while True:
            ready = readable([one.fileno() for one in (control, self._capture) if one], chores_s - time.monotonic())
            if self._capture and self._capture.fileno() in ready:
                self._receive(self._capture)
            if control.fileno() in ready:
                name, _ = control.recv()
                self._drain()
                if name == "stop":
                    self._chores(time.monotonic(), last=True)
                    return
                if self._capture:
                    self._capture.close()
                self._flush()
                self._intake.start_again()
                self._capture = Connection(recv_handle(control))
            # A little early if it is awake anyway.
            if (now_s := time.monotonic()) >= chores_s - _CHORES_S / 2 * bool(ready):
                self._chores(now_s)
                chores_s = min(now_s + _CHORES_S, self._metrics_s + self._interval_s)


def decode(parent: Parent, source: SourceConfig, node: str, folder: Path, interval_s: float) -> None:
    memory.do_without_extras()
    DECODERS[source.signal].compile()
    decoding = Decoding(parent, source, node, folder, interval_s)
    memory.release_start_up_memory()
    decoding.run()


if __name__ == "__main__":
    run_worker(decode)
