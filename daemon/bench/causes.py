"""Names the likeliest reason why a capture gave nothing, by reading it again in other ways."""

import math
import shlex
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.records.pipeline import Pipeline
from gridsniff.daemon.signals.table import AUTO, DECODERS, SIGNALS, neighbours
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.captures.capture import Capture
from gridsniff.hw.captures.inputs import Input, open_input

_MOST_BLOCKS = 32
_MOST_COLUMNS = 8
_CLIPPING = 0.05


class Levels:
    """Of the samples that were decoded."""

    def __init__(self) -> None:
        self.samples = self.clipped = 0
        self.varies = False

    def note(self, block: SampleBlock) -> SampleBlock:
        self.samples, self.clipped = self.samples + len(block.samples), self.clipped + block.clipped
        self.varies = self.varies or bool(np.any(block.samples != block.samples[0]))
        return block


def _decodes(name: str, inputs: InputOptions) -> bool:
    signal = DECODERS[inputs.signal]
    with suppress(InputError), open_input(name, inputs.format) as given, ExitStack() as stack:
        decoder = signal.make_decoder(inputs.options)
        for block in islice(inputs.blocks(inputs.capture(given, stack)), _MOST_BLOCKS):
            if any(record.kind == signal.product for record in decoder.feed(block)):
                return True
        return any(record.kind == signal.product for record in decoder.flush())
    return False


def _other_readings(given: Input, capture: Capture, inputs: InputOptions) -> Iterator[tuple[str, InputOptions]]:
    for column in capture.other_columns[:_MOST_COLUMNS]:
        read = f"column {capture.column} was read" if capture.column else "its channels were read as I and Q"
        yield (
            f"{read}, but the signal is in column {column}; add --column {shlex.quote(column)}",
            replace(inputs, column=column),
        )
    if capture.datatype.is_complex:
        yield "its spectrum is mirrored; add or remove --inverted", replace(inputs, inverted=not inputs.inverted)
    if other := {"s16": "cs16", "f32": "cf32", "cs16": "s16", "cf32": "f32", "cs8": "cu8", "cu8": "cs8"}.get(
        given.format
    ):
        yield f"its samples are {other}; add --format {other}", replace(inputs, format=other)
    for other in neighbours(inputs.signal):
        yield f"it holds {other}; add --signal {other}", replace(inputs, signal=other, options=SIGNALS[other].options())


def _found_by_searching(given: Input, inputs: InputOptions) -> str | None:
    """What `auto` finds that the named signal or channel leaves out."""
    searching = replace(inputs, signal=AUTO, options=DECODERS[AUTO].options(), tells=False)
    with suppress(InputError), open_input(given.path, inputs.format) as again, ExitStack() as stack:
        pipeline = Pipeline(DECODERS[AUTO].make_decoder(searching.options), searching.envelope(again))
        for results in pipeline.run(
            islice(searching.blocks(searching.capture(again, stack)), 4 * _MOST_BLOCKS), math.inf
        ):
            for record, _ in results:
                if record.get("event") == "band_found":
                    return f"it holds {record['signal'].upper()} in the {record['band']} band, which gridsniff does not decode"
                if record.get("event") == "signal_found" and (channel := record["channel"] or 1) > 1:
                    return f"it holds {record['signal']} on channel {channel}; leave --signal and --channel out"
                if record.get("event") == "signal_found" and record["signal"] != inputs.signal:
                    return f"it holds {record['signal']}; leave --signal out"
    return None


def likeliest_cause(given: Input, capture: Capture, inputs: InputOptions, levels: Levels) -> str:
    for advice, other in _other_readings(given, capture, inputs) if given.path.is_file() else ():
        if _decodes(str(given.path), replace(other, tells=False)):
            return advice
    if given.path.is_file() and DECODERS[inputs.signal].is_on_a_line and (found := _found_by_searching(given, inputs)):
        return found
    others = f"; --column can name {', '.join(capture.other_columns[:_MOST_COLUMNS])}" if capture.other_columns else ""
    if not levels.varies:
        return f"its samples are all the same, so check the probe and the channel{others}"
    if levels.clipped > _CLIPPING * levels.samples:
        return f"{levels.clipped / levels.samples:.0%} of its samples clip; record it again on a larger range"
    if capture.origins.get("center") == "none is stated" and DECODERS[inputs.signal].is_on_a_line:
        return "it states no centre, so 0 Hz was taken; give --center, or try `gridsniff inspect`"
    rate_is_sure = capture.origins["rate"].startswith(("its time", "its head", "stated"))
    return f"check {'' if rate_is_sure else '--rate and '}--signal, or try `gridsniff inspect`{others}"
