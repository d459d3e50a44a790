"""A frequency shift whose phase is an integer count, so that it does not drift however long it runs."""

import numpy as np

from gridsniff.dsp.blocks.streams import as_samples
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import phasor
from gridsniff.dsp.jit.lanes import LANES, load, store
from gridsniff.dsp.stream import Array

_TURN = 1 << 48
_RUN = 256  # samples that share one sine and cosine, and then take theirs from a table


@kernel
def _mix(samples: Array, phase: int, step: int, mixed: Array) -> None:
    count = len(samples)
    spin = np.empty(_RUN, np.complex64)
    turn, onward = 1 + 0j, phasor(2 * np.pi * step / _TURN)
    for n in range(_RUN):
        spin[n], turn = turn, turn * onward
    for start in range(0, count, _RUN):
        angle, size = 2 * np.pi * ((phase + start * step) & _TURN - 1) / _TURN, min(_RUN, count - start)
        first = np.complex64(phasor(angle))
        for n in range(0, size - size % LANES, LANES):
            store(mixed, start + n, load(samples, start + n) * (load(spin, n) * first))
        for n in range(size - size % LANES, size):
            mixed[start + n] = samples[start + n] * (spin[n] * first)


class Mixer:
    def __init__(self, shift_hz: float, rate_hz: float) -> None:
        self._rate_hz, self._phase = rate_hz, 0
        self.retune(shift_hz)

    def retune(self, shift_hz: float) -> None:
        """The phase runs on without a step."""
        self._step = round(shift_hz / self._rate_hz % 1 * _TURN)

    def process(self, samples: Array, into: Array | None = None) -> Array:
        if not self._step and not self._phase and into is None:
            return samples.astype(np.complex64, copy=False)
        samples = as_samples(samples)
        mixed = np.empty(len(samples), np.complex64) if into is None else into
        _mix(samples, self._phase, self._step, mixed)
        self._phase = (self._phase + len(samples) * self._step) % _TURN
        return mixed
