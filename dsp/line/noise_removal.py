"""The stage between the front end and the search for preambles. It removes steady tones, and then what repeats with the mains."""

import numpy as np

from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.tones import HOP, ToneRemover
from gridsniff.dsp.line.periodic import PeriodicRemover
from gridsniff.dsp.stream import Array


class NoiseRemover:
    """For one contiguous segment. What it has finished is in `line`."""

    def __init__(self, tones: ToneRemover, periodic: PeriodicRemover, chunk: int, lead_in: int) -> None:
        """It works on about `chunk` samples at once."""
        self.tones, self.periodic, self.line = tones, periodic, SampleBuffer(lead_in=lead_in)
        self._least = chunk - HOP // 2  # a resampler keeps back a little of a whole chunk
        self._input: list[Array] = []
        self._count = 0
        self.end: int | None = None  # the segment's length, once it has ended

    def process(self, baseband: Array) -> int:
        """Returns how many samples the line has gained."""
        self._input.append(baseband)
        self._count += len(baseband)
        return self._work() if sum(map(len, self._input)) >= self._least else 0

    def finish(self, hops: int) -> int:
        """Pushes the last sample through with so many hops of silence."""
        self.end = self._count
        self._input.append(np.zeros(-self._count % HOP + hops * HOP, np.complex64))
        return self._work()

    def _work(self) -> int:
        pieces, self._input = self._input, []
        self.tones.is_beside_sweep = self.periodic.stage is not None
        if count := self.tones.onto(self.line, *pieces):
            # What the tone remover still holds lies just past the line's end.
            self.periodic.clean(self.line.data[-count:], self.line.spare(self.periodic.reach))
        return count
