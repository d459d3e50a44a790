"""Estimates the channel from the scattered pilots: a straight line in time, a Wiener filter in frequency."""

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.power import mean_power
from gridsniff.dsp.isdbt.layout import PILOT_GAIN, Geometry
from gridsniff.dsp.isdbt.tracking import pilot_rows
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load_split, store
from gridsniff.dsp.stream import Array

_GRID = 512
_REDESIGN_EVERY = 64  # batches
_INTERPOLATED_NOISE = 0.69  # of a pilot's, on average, after the straight line


@kernel
def _at_rows(rows: Array) -> Array:
    """Every third carrier at the first symbol of each row but the first; a row's pilots are spread over its four symbols."""
    result = np.empty((len(rows) - 1, rows.shape[1]), np.complex64)
    for row in range(len(result)):
        for k in range(rows.shape[1]):
            result[row, k] = rows[row + 1, k] + (rows[row, k] - rows[row + 1, k]) * np.float32((k & 3) / 4)
    return result


@kernel
def _gains(pilots: Array, weights: Array, count: int) -> Array:
    """Filters rows of every third carrier to all `count`, and draws straight lines from each row to the next, four symbols on.

    `weights` has the shape (run of carriers, pilot, lane), split. The last run ends at the last carrier.
    """
    gains, last = np.empty((4 * (len(pilots) - 1), count), np.complex64), len(pilots) - 1
    for run in range(len(weights)):
        before, place = filled(0j), min(run * LANES, count - LANES)
        for row in range(0, len(pilots), 4):  # four at once, so that no sum waits for the one before
            a = b = c = d = filled(0j)
            for k in range(pilots.shape[1]):
                weight = load_split(weights, (run * pilots.shape[1] + k) * LANES)
                a, b = a + weight * pilots[row, k], b + weight * pilots[min(row + 1, last), k]
                c, d = c + weight * pilots[min(row + 2, last), k], d + weight * pilots[min(row + 3, last), k]
            symbol = 4 * row - 4
            for after in (a, b, c, d):
                for step in range(4 if 0 <= symbol < len(gains) else 0):
                    store(gains, (symbol + step) * count + place, before + (after - before) * (step / 4))
                before, symbol = after, symbol + 4
    return gains


@kernel
def _bend(rows: Array) -> float:
    """The mean power of what a straight line through its neighbours leaves of each pilot."""
    whole = np.float32(0)
    for row in range(1, len(rows) - 1):
        for k in range(rows.shape[1]):
            miss = rows[row, k] - (rows[row - 1, k] + rows[row + 1, k]) * np.float32(0.5)
            whole += miss.real**2 + miss.imag**2
    return float(whole / ((len(rows) - 2) * rows.shape[1]))


class Equaliser:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._held: Array = np.empty((0, geometry.carriers), np.complex64)
        self._taper = np.zeros(_GRID, np.float32)
        self._taper[: geometry.carriers // 3] = np.hanning(geometry.carriers // 3 + 2)[1:-1]
        self._delays = np.fft.fftfreq(_GRID) * geometry.fft_size / 3  # in samples
        self._profile: Array = np.zeros(_GRID, np.float32)
        self._filter: Array | None = None
        self._designed_for: tuple[Array, float] = self._profile.copy(), 1e30
        self._batches = 0
        self.noise = 0.0  # on one carrier
        self.delay = 0.0

    def learn(self, rows: Array) -> None:
        """Update the noise and the echoes."""
        pilot_noise = _bend(rows) / 1.5 + 1e-30
        self.noise = pilot_noise * PILOT_GAIN**2
        padded = np.zeros((len(rows) // 2, _GRID), np.complex64)
        padded[:, : rows.shape[1]] = _at_rows(rows)[::2]
        profile = mean_power(fft.transform(padded, self._taper, inverse=True))
        self._batches += 1
        self._profile += (profile - self._profile) / min(self._batches, 4)
        floor = _INTERPOLATED_NOISE * pilot_noise * float(self._taper @ self._taper)
        paths = np.where(self._profile > 3 * floor, self._profile, 0) + 1e-30
        strong = self._delays[paths > 0.02 * paths.max()]
        self.delay = float(strong.min() + strong.max()) / 2
        signal = max(float(np.vdot(rows, rows).real) / rows.size - pilot_noise, 0.1 * pilot_noise)
        paths, noise_share = paths / paths.sum(), _INTERPOLATED_NOISE * pilot_noise / signal + 1e-5
        old_paths, old_share = self._designed_for
        # A path where the filter expects none is what hurts, however weak; the design is dear, so wait for one.
        if (
            paths[old_paths < paths / 8].sum() > noise_share / 4
            or not 0.5 < noise_share / old_share < 2
            or self._batches % _REDESIGN_EVERY == 0
        ):
            self._designed_for, self._filter = (paths, noise_share), None

    def _design(self, paths: Array, noise_share: float) -> Array:
        # Some weight on all of the guard, for an echo that is only now appearing.
        paths = paths + 1e-3 / _GRID * (np.abs(self._delays) <= self._geometry.guard / 2)
        spread = np.zeros(3 * _GRID)
        spread[np.rint(np.fft.fftfreq(_GRID) * _GRID).astype(int)] = paths
        correlation, everything = np.fft.fft(spread), np.arange(self._geometry.carriers)
        across = correlation[everything - everything[::3, None]]
        weights = np.linalg.inv(across[:, ::3] + noise_share * np.eye(len(across))) @ across
        runs = np.minimum(everything[::LANES], len(everything) - LANES)[:, None] + np.arange(LANES)
        return fft.split(weights[:, runs].transpose(1, 0, 2)).reshape(len(runs), -1)

    def process(self, carriers: Array) -> tuple[Array, Array]:
        """The carriers and their gains, four symbols late. The very first four are dropped."""
        joined = np.concatenate((self._held, carriers))
        self._held = joined[-8:]
        if self._filter is None:
            self._filter = self._design(*self._designed_for)
        return joined[4:-4], _gains(_at_rows(pilot_rows(joined, self._geometry.pilots)), self._filter, joined.shape[1])
