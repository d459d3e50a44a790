"""The stretches between frames: they give the noise, the line's condition, and bursts that no preamble explains."""

from gridsniff.dsp.blocks.power import window_means
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.line.condition import LineCondition, idle_cells
from gridsniff.dsp.prime import spread
from gridsniff.dsp.prime.phy.layout import CHIRP, FFT_SIZE, GUARD, RATE_HZ
from gridsniff.dsp.prime.phy.noise import NoiseTracker

CELL = FFT_SIZE // 4
_WORTH_A_CALL = 100  # windows
_SHORTEST_SEARCHED = 8 * CHIRP  # for a burst


class Silence:
    def __init__(self, line: Tape, noise: NoiseTracker, condition: LineCondition | None) -> None:
        self._line, self._noise, self._condition = line, noise, condition
        self._busy: list[tuple[int, int]] = []
        self._explained_to = 0
        self._bursts: list[int] = []
        self.read_to = 0
        self.readings: list[float] = []

    @property
    def floor(self) -> float:
        """The noise in the band. Until that is known, the quietest of what is at hand."""
        if self._noise.floor:
            return self._noise.floor
        powers = window_means(self._line.read(max(0, self._line.start), 1 << 30), CHIRP)
        return float(powers[powers > 0].min()) if powers.any() else 0.0

    def _explain(self, until: int) -> None:
        if until - (start := max(self._explained_to, self._line.start)) < _SHORTEST_SEARCHED:
            return
        self._explained_to = start + ((until - start) // CHIRP - 4) * CHIRP
        self._bursts += [start + place for place in spread.rises(self._line.read(start, until - start))]

    def leave_out(self, spans: list[tuple[int, int]]) -> None:
        self._busy += spans
        for start, end in spans:
            if start - self._explained_to >= _SHORTEST_SEARCHED:
                self._explain(start)
            if end > self._explained_to:
                self._explained_to = end

    def bursts(self, until: int) -> list[int]:
        """Those since the last call."""
        self._explain(until)
        bursts, self._bursts = self._bursts, []
        return bursts

    def read(self, until: int, is_last: bool) -> None:
        """No frame that starts before `until` is still to come."""
        start, count = self.read_to, (until - GUARD - self.read_to) // FFT_SIZE
        if count < (1 if is_last else _WORTH_A_CALL if self._noise.floor else 4):
            return
        idle = idle_cells(start, count * FFT_SIZE // CELL, CELL, self._busy, GUARD)
        self.read_to = start + count * FFT_SIZE
        last = self.read_to - GUARD
        self._busy = [span for span in self._busy if span[1] > last]
        samples = self._line.read(start, count * FFT_SIZE)
        if (reading := self._noise.update(samples, idle)) is not None:
            self.readings.append(reading)
        if self._condition:
            self._condition.hear(start / RATE_HZ, samples, idle)
