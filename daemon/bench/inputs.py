"""How a capture is to be read and decoded."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

from gridsniff.daemon.config.names import host_name
from gridsniff.daemon.records.envelope import Envelope
from gridsniff.daemon.records.terminal import tell
from gridsniff.daemon.signals.options import SignalOptions
from gridsniff.daemon.signals.table import DECODERS, SIGNALS
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.captures.capture import Capture, Progress
from gridsniff.hw.captures.inputs import Input
from gridsniff.hw.captures.reader import read_capture


@dataclass(frozen=True)
class InputOptions:
    signal: str
    options: SignalOptions
    rate_hz: float | None
    center_hz: float | None
    format: str | None
    column: str | None
    inverted: bool
    tells: bool = True  # what a file was taken for

    def for_signal(self, name: str) -> "InputOptions":
        """For another signal that an input turns out to hold. It keeps the options that apply to both."""
        if name == self.signal:
            return self
        model, chosen = SIGNALS[name].options, self.options.model_dump(exclude_unset=True, exclude={"conventions"})
        return replace(
            self, signal=name, options=model(**{key: chosen[key] for key in chosen.keys() & model.model_fields})
        )

    def capture(self, given: Input, stack: ExitStack, progress: Progress | None = None) -> Capture:
        capture = read_capture(
            given, stack, self.rate_hz, self.center_hz, self.column, progress, DECODERS[self.signal].usual_rate_hz
        )
        if self.inverted and not capture.datatype.is_complex:
            raise InputError("it was read as real samples, whose spectrum cannot be mirrored; leave --inverted out")
        if self.tells:
            tell(f"{given.path}: read as {capture.describe(given.format)}")
            for warning in capture.warnings:
                tell(f"{given.path}: warning: {warning}")
        self.options.check_band(capture.rate_hz, capture.center_hz if capture.datatype.is_complex else None)
        return capture

    def blocks(self, capture: Capture, progress: Progress | None = None) -> Iterator[SampleBlock]:
        for block in capture.blocks(progress=progress):
            yield replace(block, samples=block.samples.conj()) if self.inverted else block

    def envelope(self, given: Input) -> Envelope:
        """A file's records get the same ids each time it is decoded."""
        if not given.path.is_file():
            return Envelope(host_name(), "stdin", self.signal)
        state = given.path.stat()
        mark = os.fsencode(f"{given.path.resolve()} {state.st_size} {state.st_mtime_ns}")
        return Envelope(host_name(), given.path.name, self.signal, hashlib.blake2s(mark, digest_size=8).hexdigest())
