"""Notices the other standard's preambles, on a line where the configured one has given no frame."""

from gridsniff.daemon.signals.table import SIGNALS, neighbours
from gridsniff.dsp.blocks.streams import joined
from gridsniff.dsp.stream import SampleBlock

_LOOK_S, _EAGER_S, _EVERY_S = 1.0, 30.0, 15.0
_MOST_SAMPLES, _FEWEST_PREAMBLES = 1 << 20, 3


class OtherSignal:
    def __init__(self, signal: str) -> None:
        self._counts = dict.fromkeys(neighbours(signal), 0)
        self._blocks: list[SampleBlock] = []
        self._heard_s = self._due_s = 0.0

    @property
    def problem(self) -> str | None:
        found = next((name for name, count in self._counts.items() if count >= _FEWEST_PREAMBLES), None)
        return found and f'the line carries {found}; set signal = "{found}", or "auto"'

    def stop(self) -> None:
        """A frame has been decoded, so the configuration is right."""
        self._counts, self._blocks = {}, []

    def add(self, block: SampleBlock) -> None:
        self._heard_s += block.duration_s
        if not self._counts or self._heard_s < self._due_s or self.problem:
            return
        self._blocks.append(block)
        if sum(len(one.samples) for one in self._blocks) >= min(_LOOK_S * block.rate_hz, _MOST_SAMPLES):
            for whole in joined(self._blocks):
                for name in self._counts:
                    self._counts[name] += SIGNALS[name].part("preambles", "count")(whole)
            self._blocks, self._due_s = [], self._heard_s + _EVERY_S * (self._heard_s > _EAGER_S)
