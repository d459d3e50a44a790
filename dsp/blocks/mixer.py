"""A frequency shift whose phase is an integer count, so that it is the same wherever blocks are cut."""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_TABLE_BITS = 12  # phase noise 67 dB down
_PHASE_BITS = 48
_TABLE = np.exp(2j * np.pi * (np.arange(1 << _TABLE_BITS) + 0.5) / (1 << _TABLE_BITS)).astype(np.complex64)


@kernel
def _mix(samples: Array, table: Array, phase: int, step: int) -> Array:
    mixed = np.empty(len(samples), np.complex64)
    for n in range(len(samples)):
        mixed[n] = samples[n] * table[(phase + n * step) >> (_PHASE_BITS - _TABLE_BITS) & (1 << _TABLE_BITS) - 1]
    return mixed


class Mixer:
    def __init__(self, shift_hz: float, rate_hz: float) -> None:
        self._rate_hz, self._phase = rate_hz, 0
        self.retune(shift_hz)

    def retune(self, shift_hz: float) -> None:
        """The phase runs on without a step."""
        self._step = round(shift_hz / self._rate_hz % 1 * (1 << _PHASE_BITS))

    def process(self, samples: Array) -> Array:
        if not self._step:
            return samples.astype(np.complex64, copy=False)
        # A fresh array type would compile the kernel again.
        samples = np.require(samples, np.complex64 if samples.dtype.kind == "c" else np.float32, ["C", "W"])
        mixed = _mix(samples, _TABLE, self._phase, self._step)
        self._phase = (self._phase + len(samples) * self._step) % (1 << _PHASE_BITS)
        return mixed
