"""Samples that had to be converted, in a temporary file."""

from contextlib import ExitStack

import numpy as np

from gridsniff.dsp.stream import Array
from gridsniff.hw.captures import streams
from gridsniff.hw.captures.capture import Capture, Segment
from gridsniff.hw.captures.datatypes import Datatype

_BEYOND_RANGE = 9e37  # SCPI writes 9.9E+37 for it


class Store:
    def __init__(self, stack: ExitStack, is_complex: bool = False) -> None:
        self.capture = Capture(streams.scratch(stack), Datatype("<f4", is_complex), unit="V")
        self._largest = 0.0

    @property
    def bytes(self) -> int:
        return self.capture.stream.tell()

    def add(self, values: Array) -> None:
        """Real samples, or I and Q in turn. Infinite ones are clipped ones."""
        with np.errstate(over="ignore"):
            values = np.where(np.abs(values) >= _BEYOND_RANGE, np.copysign(np.inf, values), values).astype("<f4")
        self._largest = max(self._largest, float(np.abs(values[np.isfinite(values)]).max(initial=0)))
        self.capture.stream.write(values.tobytes())

    def next_trace(self, rate_hz: float | None = None) -> None:
        """The time between traces is seldom stated, so it counts as one lost sample."""
        segments, start = self.capture.segments, self.bytes // self.capture.datatype.size
        if start == segments[-1].start:
            segments[-1] = Segment(start, segments[-1].index, rate_hz=rate_hz)
            return
        end = segments[-1].index + start - segments[-1].start
        faster = rate_hz / before_hz if rate_hz and (before_hz := segments[-1].rate_hz) else 1
        segments.append(Segment(start, int(end * max(faster, 1)) + 1, rate_hz=rate_hz))

    def finish(self) -> Capture:
        self.capture.available, self.capture.over_range = self.bytes, self._largest
        self.capture.stream.seek(0)
        return self.capture
