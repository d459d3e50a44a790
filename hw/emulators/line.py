"""A voltage that emulated scopes can each sample by their own clock."""

from collections.abc import Iterator

import numpy as np

from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.resampler import ONE, interpolate, lowpass_table
from gridsniff.dsp.stream import Array

_KEPT_S = 2.0


class Line:
    def __init__(self, chunks: Iterator[Array], rate_hz: float = 250e3) -> None:
        """`chunks` are volts from time zero on; silence follows them."""
        self._chunks, self._rate_hz = chunks, rate_hz
        self._table = lowpass_table(0.38, 0.5)
        self._length = self._table.shape[1] // 2
        self._tape = SampleBuffer(lead_in=self._length)
        self.sample(0.0, 1 / rate_hz, 1)  # compile now, not while a scope is waiting

    def sample(self, start_s: float, period_s: float, count: int) -> Array:
        position = start_s * self._rate_hz - (self._length // 2 - 1)
        end = position + count * period_s * self._rate_hz + self._length + 2
        while self._tape.end < end:
            self._tape.drop_before(round(position - _KEPT_S * self._rate_hz))
            self._tape.append(next(self._chunks, np.zeros(1 << 14, np.float32)))
        if position < self._tape.start:
            return np.zeros(count, np.float32)
        step = round(period_s * self._rate_hz * ONE)
        return interpolate(self._tape.data, self._table, round((position - self._tape.start) * ONE), step, count).real
