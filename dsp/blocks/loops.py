"""Follows a PSK burst: a matched filter under a Mueller and Müller timing loop, a Costas loop, and a slow gain loop."""

import math

import numpy as np

from gridsniff.dsp.blocks.fir import dot
from gridsniff.dsp.blocks.phasors import phasor
from gridsniff.dsp.blocks.pulses import matched_table
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

GROUP = 16  # symbols between loop updates, so that filtering them can overlap in the processor
POSITION, PERIOD, PHASE, TURN, GAIN, ERROR = range(6)  # a row of the loops' state: samples, radians, mean squared error
_CARRIER_GAINS, _TIMING_GAINS, _LEVEL_GAIN = (0.2, 0.012), (0.03, 0.0003), 0.002


@kernel
def _errors(symbols: Array, quadrature: bool) -> tuple[float, float, float, float]:
    """Of phase, timing and level, and the squared error; each a mean."""
    x_size = np.float32(0.5**0.5 if quadrature else 1)
    y_size = x_size if quadrature else np.float32(0)
    phase = timing = level = squared = np.float32(0)
    for n in range(1, len(symbols)):
        x, y, last_x, last_y = symbols[n].real, symbols[n].imag, symbols[n - 1].real, symbols[n - 1].imag
        near_x, near_y = np.copysign(x_size, x), np.copysign(y_size, y)
        phase += y * near_x - x * near_y
        timing += x * np.copysign(x_size, last_x) + y * np.copysign(y_size, last_y) - last_x * near_x - last_y * near_y
        level += x * near_x + y * near_y
        squared += (x - near_x) ** 2 + (y - near_y) ** 2
    count = len(symbols) - 1
    return float(phase / count), float(timing / count), float(level / count) - 1, float(squared / count)


@kernel
def _follow(samples: Array, table: Array, state: Array, quadrature: bool, symbols: Array, history: Array) -> int:
    phases, end = len(table) - 1, (len(samples) - table.shape[1]) // 2
    position, period, phase, turn, gain = state[POSITION], state[PERIOD], state[PHASE], state[TURN], state[GAIN]
    for group in range(len(history)):
        if position + GROUP * period >= end or position < 0:
            return group
        spin, step = np.complex64(gain * phasor(-phase)), np.complex64(complex(1 - turn * turn / 2, -turn))
        for n in range(GROUP):
            whole = math.floor(position + n * period)
            phase_row = math.floor((position + n * period - whole) * phases + 0.5)
            symbols[1 + group * GROUP + n] = dot(samples, whole, table, phase_row) * spin
            spin *= step
        phase_error, timing_error, level_error, squared = _errors(
            symbols[group * GROUP : (group + 1) * GROUP + 1], quadrature
        )
        phase_error, timing_error = max(-1.0, min(1.0, phase_error)), max(-1.0, min(1.0, timing_error))
        position += (GROUP + _TIMING_GAINS[0] * timing_error) * period
        period *= 1 + _TIMING_GAINS[1] * timing_error / GROUP
        phase += GROUP * turn + _CARRIER_GAINS[0] * phase_error
        turn += _CARRIER_GAINS[1] * phase_error / GROUP
        gain *= 1 - _LEVEL_GAIN * min(1.0, level_error)
        for place, value in enumerate((position, period, phase, turn, gain, squared)):
            state[place] = history[group, place] = value
    return len(history)


class Loops:
    def __init__(
        self, samples_per_symbol: float, rolloff: float, quadrature: bool, position: float, gain: complex
    ) -> None:
        """`position` is of the first symbol's peak, and `gain` is the channel's there."""
        (self._table, self._before), self._quadrature = matched_table(samples_per_symbol, rolloff), quadrature
        self._state = np.array([position - self._before, samples_per_symbol, np.angle(gain), 0, 1 / abs(gain), 0])
        self._last = np.complex64(0)

    @property
    def needs_from(self) -> int:
        return int(self._state[POSITION])

    def process(self, samples: Array, start: int) -> tuple[Array, Array]:
        """Symbols in whole groups, and the state after each group. `samples` begin at position `start`."""
        most = int(len(samples) / self._state[PERIOD] / GROUP) + 1
        symbols, history = np.empty(1 + most * GROUP, np.complex64), np.empty((most, len(self._state)))
        symbols[0] = self._last
        self._state[POSITION] -= start
        groups = _follow(samples.view(np.float32), self._table, self._state, self._quadrature, symbols, history)
        self._state[POSITION] += start
        history[:groups, POSITION] += start + self._before
        self._last = symbols[groups * GROUP]
        return symbols[1 : 1 + groups * GROUP], history[:groups]
