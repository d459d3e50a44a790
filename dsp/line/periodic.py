"""Removes interferers that repeat with the mains, such as the sweep of an LED lamp's supply.

The noise's power is learnt by mains phase and frequency, from a short-time Fourier transform. Where it stands out by I
from its neighbours, a Wiener filter scales the cell by

    G = C / (C + I),   where C is the present power of signal and background together.

So a strong frame passes almost untouched. Steady tones and long spells of broadband noise are left
alone: the tone remover and the receiver's own weights do better with them.
"""

import numpy as np

from gridsniff.dsp.blocks import fft, ofdm
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line import mains
from gridsniff.dsp.stream import Array, Fields

_WINDOW_S, _OVERLAP = 0.5e-3, 4
_STEPS = 100
_MEMORY_S = 1.5
_LEAST_S = 0.1  # of samples, to find the mains in
_RETRY_S, _REST_S, _PROBE_EVERY_S = 1.0, 6.0, 4.0
_PROBE_ROWS, _PROBE_SIZE, _LEAST_REPETITION = 48, 64, 0.15
_LAGS_S = np.array([0, 1 / 100, 1 / 120, 1 / 109])  # the last is no mains', for comparison
_PEAK, _SKIRT = 3.0, 1.4  # times the background
_LEAST_GAIN = 1.2  # of the noise in the band, with the interferer over without
_LEAST_LIKENESS, _MOST_MISSES = 0.3, 3
_LEVEL_ROWS = 9


@kernel
def _repetition(spectra: Array) -> float:
    """How much more alike spectra are half a mains cycle apart than at another lag. The shape is (lag, row, bin)."""
    lags, rows, bins = spectra.shape
    shapes, likeness = np.empty((lags, rows, bins), np.float32), np.zeros(lags)
    for lag in range(lags):
        for row in range(rows):
            mean = np.float32(1e-15)
            for k in range(bins):
                shapes[lag, row, k] = size = np.sqrt(
                    np.sqrt(spectra[lag, row, k].real ** 2 + spectra[lag, row, k].imag ** 2)
                )
                mean += size * np.float32(1 / bins)
            total = np.float32(0)
            for k in range(bins):
                shapes[lag, row, k] = shapes[lag, row, k] * (np.float32(1) / mean) - np.float32(1)
                total += shapes[lag, row, k] * shapes[0, row, k]
            likeness[lag] += total
    return float((max(likeness[1], likeness[2]) - likeness[3]) / (likeness[0] - likeness[3] + 1e-9))


@kernel
def _keep_interferer(spectra: Array, powers: Array, steps: Array, excess: Array, usual: Array, in_band: Array) -> None:
    """Scales each cell by 1 - G. `excess` and `usual` have the shape (step, bin)."""
    signals = np.zeros(len(spectra) + _LEVEL_ROWS, np.float32)
    for row in range(len(spectra)):
        total, count, step = np.float32(0), np.float32(1e-9), steps[row]
        for k in range(len(in_band)):
            is_clear = np.float32(in_band[k] & (excess[step, k] == 0))
            total, count = total + is_clear * (powers[row, k] - usual[step, k]), count + is_clear
        for near in range(row, row + _LEVEL_ROWS):
            signals[near] += total / (count * _LEVEL_ROWS)
    for row in range(len(spectra)):
        signal, step = max(signals[row + _LEVEL_ROWS // 2], np.float32(0)), steps[row]
        for k in range(len(in_band)):
            spectra[row, k] *= excess[step, k] / (excess[step, k] + usual[step, k] + signal)


class PeriodicRemover:
    """For one contiguous segment."""

    def __init__(self, rate_hz: float, band_hz: float) -> None:
        self._rate_hz, self.reach = rate_hz, 16 * round(_WINDOW_S * rate_hz / 16)  # the window's length
        self._window, self._hop = np.hanning(self.reach + 1)[:-1].astype(np.float32), self.reach // _OVERLAP
        self._offsets_hz = np.fft.fftshift(np.fft.fftfreq(self.reach, 1 / rate_hz))
        self._in_band = np.abs(self._offsets_hz) < band_hz / 2
        self._probe_window = np.pad(self._window, (0, _PROBE_SIZE - self.reach)).astype(np.complex64)
        self._probe_bins = int(_PROBE_SIZE * band_hz / rate_hz)
        self._window[1::2] *= -1  # which puts the centre in the middle bin
        self._before: Array = np.zeros(self.reach, np.complex64)
        self._wait_s = self._probe_in_s = 0.0  # until it may look again; and until it does so unprompted
        self._mains: mains.Mains | None = None
        self._phase, self._misses = 0.0, 0  # in half cycles, at the next sample
        self._sums, self._totals = np.zeros((_STEPS, self.reach)), np.zeros(_STEPS)
        self.is_suspected = False  # the gaps between frames show more than a probe does
        self.stage: Fields | None = None  # what is being removed, for a tap

    def _repeats(self, samples: Array) -> bool:
        """A quick look now and then, which is all that a clean line pays for."""
        if self._probe_in_s > 0:
            return False
        self._probe_in_s = _PROBE_EVERY_S
        spacing = (len(samples) - round(self._rate_hz / 100) - _PROBE_SIZE) // _PROBE_ROWS
        starts = (np.rint(_LAGS_S * self._rate_hz).astype(np.int64)[:, None] + spacing * np.arange(_PROBE_ROWS)).ravel()
        bins, twiddles = self._probe_bins, fft.twiddles(_PROBE_SIZE)
        spectra = ofdm.demodulate(samples, starts, self._probe_window, twiddles, -(bins // 2), bins, 0.0)
        return _repetition(spectra.reshape(len(_LAGS_S), _PROBE_ROWS, bins)) > _LEAST_REPETITION

    def clean(self, samples: Array, after: Array) -> None:
        """In place. `after` are the `reach` samples that follow."""
        before, self._before = self._before, samples[-self.reach :].copy()
        duration_s = len(samples) / self._rate_hz
        self._wait_s, self._probe_in_s = self._wait_s - duration_s, self._probe_in_s - duration_s
        if not self._mains and (
            self._wait_s > 0 or duration_s < _LEAST_S or not (self.is_suspected or self._repeats(samples))
        ):
            return
        rows = np.lib.stride_tricks.sliding_window_view(np.concatenate((before, samples, after)), self.reach)[
            :: self._hop
        ]
        spectra = np.fft.fft(rows * self._window)
        powers = spectra.real**2 + spectra.imag**2
        times_s = (self._hop * np.arange(len(rows)) - self.reach / 2) / self._rate_hz
        half_cycles = self._learn(powers[::2].copy(), times_s, duration_s)
        if half_cycles is None or (found := self._standing_out()) is None:
            self._wait_s = _RETRY_S if half_cycles is None else _REST_S
            self._mains = self.stage = None
            return
        _keep_interferer(spectra, powers, mains.phase_steps(half_cycles, _STEPS), *found, self._in_band)
        pieces = np.fft.ifft(spectra) * (self._window * np.float32(8 / 3 / _OVERLAP))
        for part in range(_OVERLAP):  # overlap and add
            own = pieces[_OVERLAP - part :, part * self._hop : (part + 1) * self._hop].ravel()
            samples -= own[: len(samples)]

    def _shift(self, pattern: Array) -> float | None:
        """By how many half cycles this pattern lags the known one; None if they are not alike."""
        shapes = [np.log(one[:, self._in_band]) for one in (pattern, mains.pattern_of(self._sums, self._totals))]
        new, known = (one - one.mean(axis=0) - one.mean(axis=1, keepdims=True) + one.mean() for one in shapes)
        likeness = np.fft.irfft((np.fft.rfft(new, axis=0) * np.fft.rfft(known, axis=0).conj()).sum(axis=1), 16 * _STEPS)
        if 16 * likeness.max() <= _LEAST_LIKENESS * np.sqrt((new**2).sum() * (known**2).sum()):
            return None
        return (int(likeness.argmax()) / len(likeness) + 0.5) % 1 - 0.5

    def _learn(self, powers: Array, times_s: Array, duration_s: float) -> Array | None:
        """Follows the mains with a second-order loop, and adds to the pattern. Returns the phase at each of `times_s`.

        `powers` has a row for every other one of those.
        """
        logs = np.log(powers[:, self._in_band] + np.float32(1e-30))
        weights = mains.quiet_weights(mains.row_levels(logs))
        if not self._mains:
            self._mains, self._phase, self._misses = mains.find_mains(logs, weights, times_s[::2]), 1.0, 0
            self._sums, self._totals = np.zeros_like(self._sums), np.zeros_like(self._totals)
        if not self._mains:
            return None
        half_cycles = self._phase + 2 * self._mains.frequency_hz * times_s
        if self._totals.any() and weights.any() and duration_s >= _LEAST_S:
            shift = self._shift(
                mains.pattern_of(*mains.fold(powers, weights, mains.phase_steps(half_cycles[::2], _STEPS), _STEPS))
            )
            self._misses = self._misses + 1 if shift is None else 0
            if self._misses >= _MOST_MISSES:
                return None
            # The error is that of the middle row, and has built up since the last call's.
            error_hz = -(shift or 0.0) / duration_s / 2
            self._mains = self._mains._replace(frequency_hz=self._mains.frequency_hz + error_hz)
            self._phase -= (shift or 0.0) + error_hz * duration_s
            half_cycles = self._phase + 2 * self._mains.frequency_hz * times_s
        steps, kept = mains.phase_steps(half_cycles[::2], _STEPS), np.exp(-duration_s / _MEMORY_S)
        sums, totals = mains.fold(powers, weights, steps, _STEPS)
        self._sums, self._totals = kept * self._sums + sums, kept * self._totals + totals
        self._phase = (self._phase + 2 * self._mains.frequency_hz * duration_s) % 1 + 1
        return half_cycles

    def _standing_out(self) -> tuple[Array, Array] | None:
        """I and the background, by step and bin; None if nothing is worth removing."""
        pattern, in_band = mains.pattern_of(self._sums, self._totals).astype(np.float32), self._in_band
        beside = np.maximum(mains.running_quantile(pattern, 6, 0.5), np.sort(pattern, axis=0)[_STEPS // 4])
        background = np.minimum(beside, mains.running_quantile(pattern.T, 8, 0.5, "wrap").T)
        is_peak = pattern > _PEAK * background
        is_near = sum(np.roll(is_peak, away, axis=1) for away in range(-3, 4)) > 0
        excess = (pattern - background) * (is_near & (pattern > _SKIRT * background))
        if 1 + (excess[:, in_band].sum(axis=1) / background[:, in_band].sum(axis=1)).mean() < _LEAST_GAIN:
            return None
        assert self._mains
        self.stage = {
            "mains_hz": self._mains.frequency_hz,
            "offsets_hz": self._offsets_hz,
            "pattern": pattern,
            "excess": excess,
        }
        return np.ascontiguousarray(excess), np.ascontiguousarray(background)
