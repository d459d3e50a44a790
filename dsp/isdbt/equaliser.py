"""Estimates the channel from the scattered pilots: a straight line in time, a Wiener filter in frequency."""

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.power import mean_power
from gridsniff.dsp.isdbt import wiener
from gridsniff.dsp.isdbt.layout import PILOT_GAIN, Geometry
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_GRID = 512
_REDESIGN_EVERY = 64  # batches
_INTERPOLATED_NOISE = 0.69  # of a pilot's, on average, after the straight line
_UNSEEN = 1e-3  # the power allowed for an echo that is only now appearing, were it spread over all delays


@kernel
def _at_rows(rows: Array, every: int, width: int) -> Array:
    """Every third carrier at the first symbol of rows from the second on; a row's pilots are spread over its four symbols."""
    result = np.zeros(((len(rows) + every - 2) // every, width), np.complex64)
    for n in range(len(result)):
        before, after = rows[n * every], rows[n * every + 1]
        for k in range(len(before)):
            result[n, k] = after[k] + (before[k] - after[k]) * (np.float32(np.int32(k) & 3) * np.float32(0.25))
    return result


@kernel
def _find_paths(profile: Array, least: float, delays: Array, expected: Array) -> tuple[Array, float, float]:
    """Each delay's share of the power above `least`; the middle of the strong ones; and the share that was not expected."""
    paths, whole, highest = np.empty(len(profile), np.float64), 0.0, 0.0
    for n in range(len(paths)):
        paths[n] = (profile[n] if profile[n] > least else 0.0) + 1e-30
        whole, highest = whole + paths[n], max(highest, paths[n])
    earliest, latest, unexpected = np.inf, -np.inf, 0.0
    for n in range(len(paths)):
        if paths[n] > 0.02 * highest:
            earliest, latest = min(earliest, delays[n]), max(latest, delays[n])
        paths[n] /= whole
        unexpected += paths[n] if expected[n] < paths[n] / 8 else 0.0
    return paths, (earliest + latest) / 2, unexpected


@kernel
def _bend(rows: Array) -> float:
    """The mean power of what a straight line through its neighbours leaves of each pilot."""
    whole = np.float32(0)
    for row in range(1, len(rows) - 1):
        for k in range(rows.shape[1]):
            miss = rows[row, k] - (rows[row - 1, k] + rows[row + 1, k]) * np.float32(0.5)
            whole += miss.real**2 + miss.imag**2
    return float(whole / ((len(rows) - 2) * rows.shape[1]))


def by_symbol(gains: Array) -> Array:
    """From what `Equaliser.process` gives: straight lines from each row to the next, four symbols on."""
    steps = np.arange(4, dtype=np.float32)[:, None] / 4
    lines: Array = gains[:-1, None] + np.diff(gains, axis=0)[:, None] * steps
    return lines.reshape(-1, gains.shape[1])


class Equaliser:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._held: Array = np.empty((0, geometry.carriers // 3), np.complex64)
        self._taper = np.zeros(_GRID, np.float32)
        self._taper[: geometry.carriers // 3] = np.hanning(geometry.carriers // 3 + 2)[1:-1]
        self._noise_gain = _INTERPOLATED_NOISE * float(self._taper @ self._taper)
        self._delays = np.fft.fftfreq(_GRID) * geometry.fft_size / 3  # in samples
        self._profile: Array = np.zeros(_GRID, np.float32)
        self._filter: tuple[Array, Array] | None = None
        self._designed_for: tuple[Array, float] = np.zeros(_GRID), 1e30
        self._batches = 0
        self.noise = 0.0  # on one carrier
        self.delay = 0.0

    def learn(self, rows: Array) -> None:
        """Update the noise and the echoes."""
        pilot_noise = _bend(rows) / 1.5 + 1e-30
        self.noise = pilot_noise * PILOT_GAIN**2
        profile = mean_power(fft.transform(_at_rows(rows, 2, _GRID), self._taper, inverse=True))
        self._batches += 1
        self._profile += (profile - self._profile) / min(self._batches, 4)
        (expected, old_share), least = self._designed_for, 3 * self._noise_gain * pilot_noise
        paths, self.delay, unexpected = _find_paths(self._profile, least, self._delays, expected)
        signal = max(float(np.vdot(rows, rows).real) / rows.size - pilot_noise, 0.1 * pilot_noise)
        noise_share = _INTERPOLATED_NOISE * pilot_noise / signal + 1e-5
        # A path where the filter expects none is what hurts, however weak; the design is costly, so wait for one.
        if (
            unexpected > noise_share / 4
            or not 0.5 < noise_share / old_share < 2
            or self._batches % _REDESIGN_EVERY == 0
        ):
            self._designed_for, self._filter = (paths, noise_share), None

    def _design(self, paths: Array, noise_share: float) -> tuple[Array, Array]:
        geometry = self._geometry
        if noise_share < 10 * _UNSEEN:  # in more noise, the filter would pass next to nothing of it
            paths = paths + _UNSEEN / _GRID * (np.abs(self._delays) <= geometry.guard / 2)
        inward, outward = wiener.design(paths, noise_share, geometry.carriers)
        return inward, np.pad(outward, ((0, 0), (0, geometry.width - geometry.carriers)))

    def process(self, rows: Array) -> Array:
        """The gains at every fourth symbol, from four before these rows' first to four before their end.

        The first call has no rows before it, so its gains begin at its fifth symbol.
        """
        joined = np.concatenate((self._held, rows))
        self._held = joined[-2:]
        inward, outward = self._filter = self._filter or self._design(*self._designed_for)
        gains: Array = _at_rows(joined, 1, joined.shape[1]) @ inward @ outward
        return gains
