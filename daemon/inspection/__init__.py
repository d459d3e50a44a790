"""Runs the real receiver over a capture with its tap open, and gathers every stage of one frame."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gridsniff.daemon.inspection import am, burst, diagnosis, isdbt, prime
from gridsniff.daemon.inspection.collector import Collector
from gridsniff.daemon.inspection.stage import Stage, capture_stage, spectrum_stage
from gridsniff.daemon.pipeline import Pipeline
from gridsniff.daemon.records import Envelope
from gridsniff.daemon.reports import frames, lines
from gridsniff.daemon.signals import SIGNALS, PrimeOptions, SignalOptions
from gridsniff.daemon.validation import checked, suggest
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw.captures.capture import Capture
from gridsniff.hw.captures.reader import open_capture

_VIEWS: dict[str, tuple[Callable[[Fields, Fields | None], Iterator[Stage]], str]] = {
    "prime": (prime.stages, prime.SPECTRUM_HINT),
    "isdbt": (isdbt.stages, isdbt.SPECTRUM_HINT),
    "qpsk-image": (burst.stages, burst.SPECTRUM_HINT),
    "bpsk": (burst.stages, burst.SPECTRUM_HINT),
    "am": (am.stages, am.SPECTRUM_HINT),
}
_SHOWN_SAMPLES = 1 << 18


@dataclass(frozen=True)
class Inspection:
    frame: int | None  # the one that is shown; None if nothing was found
    index: list[Fields]  # everything that was found
    stages: dict[str, Stage]
    causes: list[str]  # why it failed, if it did
    decoded: bool


def _label(entry: Fields, record: Fields) -> None:
    entry["result"] = record.get("integrity") or record.get("event") or ("whole" if record["complete"] else "cut")
    if "mpdu" in record:
        entry["content"] = f"{record['phy']['scheme']}, {frames.summary(record) or frames.payload_text(record)[:60]}"
    else:
        entry["content"] = lines.line(record).partition(": ")[2][:120]


def _causes(collector: Collector, block: SampleBlock, options: SignalOptions, result: str | None) -> list[str]:
    if not isinstance(options, PrimeOptions):
        plain = {
            "cut": "The capture is cut, or the signal stops, before the end.",
            None: "Nothing was found. Check --signal and --rate.",
        }
        error = (collector.record or {}).get("error")
        return [
            *diagnosis.clipping(block),
            error or plain.get(result, "The signal is too weak or too distorted to pass its checks."),
        ]
    if not collector.headers and result not in ("cut", "type_b", "type_bc"):
        for tried in filter(None, (collector.samples, collector.opening)):
            if advice := diagnosis.remedy(tried, options):
                return [advice]
    if collector.tapped:
        return diagnosis.frame_causes(collector.tapped, collector.record, block)
    return [
        *diagnosis.clipping(block),
        "No chirp was found, at this or any usual rate. Check the wiring, --format and --channel.",
    ]


def inspect_blocks(
    capture: Capture, blocks: Iterable[SampleBlock], signal: str, options: SignalOptions, frame: int
) -> Inspection:
    if isinstance(options, PrimeOptions) and options.payload == "headers":
        raise InputError("inspect shows every bit, so it cannot keep to --payload headers; use decode")
    collector = Collector(frame)
    pipeline = Pipeline(SIGNALS[signal].make_decoder(options, tap=collector.tap), Envelope("", "", signal))

    def remembered() -> Iterator[SampleBlock]:
        for block in blocks:
            collector.remember(block)
            yield block

    for record, _ in (result for results in pipeline.run(remembered(), float("inf")) for result in results):
        if entry := collector.entry_for(record):
            _label(entry, record)
            collector.record = record if entry["frame"] == frame else collector.record
    tapped, block, (make_stages, hint) = collector.tapped, collector.samples or collector.opening, _VIEWS[signal]
    if block is None or len(block.samples) < 16:
        raise InputError("the file is empty, or nearly: it has too few samples to show")
    if collector.count and not tapped:
        raise InputError(f"it has {collector.count} frames; choose --frame from 1 to {collector.count}")
    block = block if tapped else replace(block, samples=block.samples[:_SHOWN_SAMPLES])
    spans = prime.spans(tapped) if tapped and signal == "prime" else []
    stages = [
        capture_stage(block.samples, block.rate_hz, block.unit, block.offset_s, spans),
        prime.relay_stage(capture.indexed_marks(), block.rate_hz, block.offset_s, block.offset_s + block.duration_s),
        spectrum_stage(
            block.samples,
            block.rate_hz,
            block.center_hz if signal == "prime" else 0.0,
            block.unit,
            block.offset_s,
            hint,
        ),
        *(make_stages(tapped, collector.record) if tapped else ()),
    ]
    result = next((entry["result"] for entry in collector.entries if entry["frame"] == frame), None)
    decoded = result in ("ok", "unchecked", "whole", "lock")
    causes = [] if decoded else _causes(collector, block, options, result)
    return Inspection(
        frame if tapped else None, collector.entries, {stage.name: stage for stage in stages if stage}, causes, decoded
    )


def inspect_capture(
    path: str | Path,
    *,
    signal: str = "prime",
    frame: int = 1,
    rate_hz: float | None = None,
    center_hz: float | None = None,
    **options: Any,
) -> Inspection:
    """`options` are the signal's keys from the configuration, such as `channel` or `sna`."""
    if signal not in SIGNALS:
        raise InputError(f"there is no signal {signal!r}; {suggest(signal, SIGNALS)}")
    with open_capture(path, rate_hz=rate_hz, center_hz=center_hz) as capture:
        return inspect_blocks(capture, capture.blocks(), signal, checked(SIGNALS[signal].options, options, str), frame)
