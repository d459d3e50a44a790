"""Brings one band of a segment of samples to baseband, and remembers the samples for a moment."""

import numpy as np

from gridsniff.dsp.blocks.buffer import Pieces
from gridsniff.dsp.blocks.decimator import FACTOR, RealDecimator
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.stream import Array, SampleBlock

_RECALL_S, _MOST_RECALLED = 1.0, 1 << 20  # a long frame holds up what came before it


class FrontEnd:
    def __init__(
        self, first: SampleBlock, center_hz: float, baseband_hz: float, pass_hz: float, is_steered: bool = False
    ) -> None:
        self._gain = np.float32(1 if first.is_complex else 2**0.5)  # a real signal's other half is filtered out
        self._shift_hz = (first.center_hz if first.is_complex else 0) - center_hz
        self._mixer = Mixer(self._shift_hz, first.rate_hz)
        self._resampler = Resampler(first.rate_hz, baseband_hz, min(pass_hz, 0.49 * first.rate_hz))
        is_usual = not first.is_complex and not is_steered and first.rate_hz == FACTOR * baseband_hz
        self._quick = RealDecimator(first.rate_hz, center_hz, pass_hz, float(self._gain)) if is_usual else None
        self._recalled = round(_RECALL_S * first.rate_hz)
        self.recent = Pieces()

    def retune(self, offset_hz: float) -> None:
        """For a signal that lies so far from its place."""
        self._mixer.retune(self._shift_hz - offset_hz)

    def process(self, samples: Array) -> Array:
        self.recent.append(samples, min(self._recalled, max(_MOST_RECALLED, 2 * len(samples))))
        if self._quick:
            return self._quick.process(samples)
        baseband = self._resampler.process(self._mixer.process(samples))
        baseband *= self._gain
        return baseband

    def flush(self) -> Array:
        return self._quick.flush() if self._quick else self._resampler.flush() * self._gain
