"""Each symbol's common phase and phase slope through a frame.

A clock error tilts the slope at a steady rate. The common phase steps steadily too, by whatever the modem's mixer, the
clock and a radio's oscillator add up to, unless the modem gives each symbol a phase of its own. Timing also wanders a
little, as the mains' load and a relay's seams make it, which moves the two together.
"""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import ramp
from gridsniff.dsp.jit.lanes import LANES, first, store
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE, STEPS, SYMBOL
from gridsniff.dsp.stream import Array

_PHASE, _TURN, _SLOPE, _TILT = range(4)
_AT_FIRST = np.array([0.1, 0.25, 1e-5, (2 * np.pi * SYMBOL / FFT_SIZE * 100e-6) ** 2])  # variances
_WANDER = (0.012 / 134) ** 2
_ANY_PHASE = 100.0


@kernel
def _smooth(measured: Array, variances: Array, total: int, turn: float, center_bin: float, jump: float) -> Array:
    """Kalman filter and Durbin-Koopman smoother. In and out: (symbol, 2), a phase and a slope; it predicts to `total`."""
    state, spread = np.zeros(4, np.float64), np.zeros((4, 4), np.float64)
    states, spreads = np.empty((total, 4), np.float64), np.empty((total, 4, 4), np.float64)
    gains, surprises = np.zeros((total, 2, 4), np.float64), np.zeros((total, 2), np.float64)
    state[_TURN] = turn
    for i in range(4):
        spread[i, i] = _AT_FIRST[i]
    spread[_PHASE, _PHASE] += jump
    for t in range(total):
        for i in range(4):
            states[t, i] = state[i]
            for j in range(4):
                spreads[t, i, j] = spread[i, j]
        for which in range(2 if t < len(measured) else 0):
            seen = 2 * which
            doubt = spread[seen, seen] + variances[t, which]
            surprises[t, which] = (measured[t, which] - state[seen]) / doubt
            for i in range(4):
                gains[t, which, i] = spread[i, seen] / doubt
            for i in range(4):
                state[i] += gains[t, which, i] * doubt * surprises[t, which]
                for j in range(4):
                    spread[i, j] -= gains[t, which, i] * gains[t, which, j] * doubt
        for moved in (_PHASE, _SLOPE):
            state[moved] += state[moved + 1]
            for i in range(4):
                spread[moved, i] += spread[moved + 1, i]
            for i in range(4):
                spread[i, moved] += spread[i, moved + 1]
        spread[_PHASE, _PHASE] += center_bin * center_bin * _WANDER + jump
        spread[_PHASE, _SLOPE] += center_bin * _WANDER
        spread[_SLOPE, _PHASE] += center_bin * _WANDER
        spread[_SLOPE, _SLOPE] += _WANDER
    fitted, back = np.empty((total, 2), np.float64), np.zeros(4, np.float64)
    for t in range(total - 1, -1, -1):
        back[_TURN] += back[_PHASE]
        back[_TILT] += back[_SLOPE]
        for which in range(1, -1, -1):
            pull = surprises[t, which]
            for i in range(4):
                pull -= gains[t, which, i] * back[i]
            back[2 * which] += pull
        for which in range(2):
            fitted[t, which] = states[t, 2 * which]
            for i in range(4):
                fitted[t, which] += spreads[t, 2 * which, i] * back[i]
    return fitted


@kernel
def _turns(course: Array) -> Array:
    turns = np.empty((len(course), CARRIERS), np.complex64)
    for t in range(len(course)):
        run, onward = ramp(course[t, 0] - course[t, 1] * (CARRIERS // 2), course[t, 1])
        for k in range(0, STEPS, LANES):
            store(turns, t * CARRIERS + k, run)
            run *= onward
        turns[t, STEPS] = first(run)
    return turns


@kernel
def _newton_step(course: Array, matched: Array, points: Array, gain: Array, noise: Array) -> tuple[Array, Array]:
    """Where each symbol's log-likelihood peaks by phase and by slope, and the variance of that."""
    measured, variances = np.empty((len(matched), 2), np.float64), np.empty((len(matched), 2), np.float64)
    for t in range(len(matched)):
        known = pull = tilt = np.float32(0)
        information = leverage = np.float32(1e-6)
        for k in range(CARRIERS):
            known += points[t, k].real ** 2 + points[t, k].imag ** 2
        for k in range(CARRIERS):
            own = np.float32(2) * (matched[t, k].imag * points[t, k].real - matched[t, k].real * points[t, k].imag)
            sure = np.float32(2) * (gain[k].real ** 2 + gain[k].imag ** 2) / noise[t, k]
            # Where the data is in doubt, the pulls' own spread tells how little they say.
            certainty = sure if known > 0.95 * CARRIERS else min(own * own, np.float32(3) * sure)
            offset = np.float32(k - CARRIERS // 2)
            pull, tilt = pull + own, tilt + own * offset
            information, leverage = information + certainty, leverage + certainty * offset * offset
        measured[t, 0], measured[t, 1] = course[t, 0] + pull / information, course[t, 1] + tilt / leverage
        variances[t, 0], variances[t, 1] = 1 / information, 1 / leverage
    return measured, variances


class Drift:
    def __init__(self, symbols: int, center_bin: int, turn: float | None) -> None:
        """`turn` is about the common phase's steady step; None if each symbol's phase is its own."""
        self._center_bin, self._turn, self.is_steady = float(center_bin), turn or 0.0, turn is not None
        self._course = np.zeros((symbols, 2))
        self._course[:, 0] = self._turn * np.arange(symbols)
        self.turns = _turns(self._course)

    def turn_by(self, first: int, phases: Array) -> None:
        self._course[first : first + len(phases), 0] += phases
        self.turns = _turns(self._course)

    def update(self, matched: Array, points: Array, gain: Array, noise: Array) -> None:
        """From the first symbols: their matched carriers, their expected points, and the line that those were matched to."""
        measured, variances = _newton_step(self._course, matched, points, gain, noise)
        jump = 0.0 if self.is_steady else _ANY_PHASE
        self._course = _smooth(measured, variances, len(self._course), self._turn, self._center_bin, jump)
        self.turns = _turns(self._course)
