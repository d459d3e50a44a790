"""A frequency shift whose phase is an integer count, so that it does not drift however long it runs."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_TURN = 1 << 48
_RUN = 256  # samples that share one sine and cosine, and then take theirs from a table


@kernel
def _mix(samples: Array, spin: Array, phase: int, step: int) -> Array:
    mixed = np.empty(len(samples), np.complex64)
    for start in range(0, len(samples), _RUN):
        angle = 2 * np.pi * ((phase + start * step) & _TURN - 1) / _TURN
        first = np.complex64(complex(np.cos(angle), np.sin(angle)))
        source, target = samples[start : start + _RUN], mixed[start : start + _RUN]
        for n in range(len(source)):
            target[n] = source[n] * (spin[n] * first)
    return mixed


class Mixer:
    def __init__(self, shift_hz: float, rate_hz: float) -> None:
        self._rate_hz, self._phase = rate_hz, 0
        self.retune(shift_hz)

    def retune(self, shift_hz: float) -> None:
        """The phase runs on without a step."""
        self._step = round(shift_hz / self._rate_hz % 1 * _TURN)
        self._spin = np.exp(2j * np.pi * self._step / _TURN * np.arange(_RUN)).astype(np.complex64)

    def process(self, samples: Array) -> Array:
        if not self._step and not self._phase:
            return samples.astype(np.complex64, copy=False)
        # A fresh array type would compile the kernel again.
        samples = np.require(samples, np.complex64 if samples.dtype.kind == "c" else np.float32, ["C", "W"])
        mixed = _mix(samples, self._spin, self._phase, self._step)
        self._phase = (self._phase + len(samples) * self._step) % _TURN
        return mixed
