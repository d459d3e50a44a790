"""Runs the real receiver over a capture with its tap open, and gathers every stage of one frame."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

from gridsniff.daemon.bench.collector import Collector
from gridsniff.daemon.bench.line_stage import line_stage, removal_stage
from gridsniff.daemon.bench.relay_stage import relay_stage
from gridsniff.daemon.config.validation import checked, suggest
from gridsniff.daemon.records.envelope import Envelope
from gridsniff.daemon.records.pipeline import Pipeline
from gridsniff.daemon.signals.auto.options import Options as AutoOptions
from gridsniff.daemon.signals.auto.receiver import AutoDecoder
from gridsniff.daemon.signals.mistaken import other_signal
from gridsniff.daemon.signals.options import SignalOptions
from gridsniff.daemon.signals.stage import Stage, capture_stage, spectrum_stage
from gridsniff.daemon.signals.table import AUTO, DECODERS, DEFAULT_SIGNAL, SIGNALS
from gridsniff.daemon.signals.view import Failure, View
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.dsp.text import counted
from gridsniff.hw.captures.capture import Capture
from gridsniff.hw.captures.reader import open_capture

_SHOWN_SAMPLES, _SEARCHED_SAMPLES = 1 << 18, 1 << 25


@dataclass(frozen=True)
class Inspection:
    frame: int | None  # the one that is shown; None if nothing was found
    index: list[Fields]  # everything that was found
    stages: dict[str, Stage]
    causes: list[str]  # why it failed, if it did
    decoded: bool


def _result(record: Fields) -> str:
    return str(record.get("integrity") or record.get("event") or ("whole" if record["complete"] else "cut"))


def _search(blocks: Iterable[SampleBlock], options: SignalOptions) -> tuple[Iterator[SampleBlock], str, SignalOptions]:
    """All of the blocks again, with the signal and the channel of their first frame."""
    decoder, blocks, seen, count = DECODERS[AUTO].make_decoder(options), iter(blocks), [], 0
    assert isinstance(decoder, AutoDecoder) and isinstance(options, AutoOptions)
    for block in blocks:
        seen.append(block)
        decoder.feed(block)
        if decoder.found or (count := count + len(block.samples)) > _SEARCHED_SAMPLES:
            break
    decoder.flush()
    name, channel = decoder.found[0] if decoder.found else (decoder.speakers[0], None)
    own = options.of(name)
    if channel and "channel" in type(own).model_fields:
        own = own.model_copy(update={"channel": (channel,)})
    return chain(seen, blocks), name, own


def inspect_blocks(
    capture: Capture, blocks: Iterable[SampleBlock], signal: str, options: SignalOptions, frame: int
) -> Inspection:
    if signal == AUTO:
        blocks, signal, options = _search(blocks, options)
    view: View = SIGNALS[signal].part("stages", "VIEW")
    view.check(options)
    collector = Collector(view, frame)
    pipeline = Pipeline(SIGNALS[signal].make_decoder(options, tap=collector.tap), Envelope("", "", signal))

    def remembered() -> Iterator[SampleBlock]:
        for block in blocks:
            collector.remember(block)
            yield block

    metrics: Fields = {}
    for record, _ in (result for results in pipeline.run(remembered(), float("inf")) for result in results):
        metrics = record if record["kind"] == "metrics" else metrics
        if entry := collector.entry_for(record):
            entry["result"], entry["content"] = _result(record), view.content(record)
            collector.record = record if entry["frame"] == frame else collector.record
    tapped, block = collector.tapped, collector.samples or collector.opening
    if block is None or len(block.samples) < 16:
        raise InputError("the file is empty, or nearly: it has too few samples to show")
    if collector.count and not tapped:
        raise InputError(f"it has {counted(collector.count, 'frame')}; choose --frame from 1 to {collector.count}")
    block = block if tapped else replace(block, samples=block.samples[:_SHOWN_SAMPLES])
    spans = view.spans(tapped) if tapped else []
    stages = [
        capture_stage(block.samples, block.rate_hz, block.unit, block.offset_s, spans),
        relay_stage(capture.indexed_marks(), block.rate_hz, block.offset_s, block.offset_s + block.duration_s),
        spectrum_stage(
            block.samples,
            block.rate_hz,
            block.center_hz if view.on_a_line else 0.0,
            block.unit,
            block.offset_s,
            view.spectrum_hint,
        ),
        line_stage(metrics),
        removal_stage(tapped["periodic"]) if tapped and "periodic" in tapped else None,
        *(view.stages(tapped, collector.record) if tapped else ()),
    ]
    result = next((entry["result"] for entry in collector.entries if entry["frame"] == frame), None)
    decoded = result in ("ok", "unchecked", "whole", "lock")
    segments = [segment for segment in (collector.samples, collector.opening) if segment]
    failure = Failure(result, tapped, collector.record, block, segments, collector.headers)
    other = None if decoded or collector.headers else other_signal(signal, options, segments[-1:])
    causes = (
        [f"This line carries {other}. Add --signal {other}."]
        if other
        else []
        if decoded
        else view.causes(failure, options)
    )
    return Inspection(
        frame if tapped else None, collector.entries, {stage.name: stage for stage in stages if stage}, causes, decoded
    )


def inspect_capture(
    path: str | Path,
    *,
    signal: str = DEFAULT_SIGNAL,
    frame: int = 1,
    rate_hz: float | None = None,
    center_hz: float | None = None,
    **options: Any,
) -> Inspection:
    """`options` are the signal's keys from the configuration, such as `channel` or `sna`."""
    if signal not in DECODERS:
        raise InputError(f"there is no signal {signal!r}; {suggest(signal, DECODERS)}")
    with open_capture(path, rate_hz=rate_hz, center_hz=center_hz) as capture:
        return inspect_blocks(capture, capture.blocks(), signal, checked(DECODERS[signal].options, options, str), frame)
