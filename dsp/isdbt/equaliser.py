"""Estimates the channel from the scattered pilots: a straight line in time, a Wiener filter in frequency."""

import numpy as np
from scipy import fft

from gridsniff.dsp.blocks.power import mean_power
from gridsniff.dsp.isdbt.layout import PILOT_GAIN, Geometry
from gridsniff.dsp.isdbt.tracking import pilot_rows
from gridsniff.dsp.jit import kernel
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
def _between(gains: Array) -> Array:
    """From every fourth symbol to every symbol. Rows hold I and Q side by side."""
    result = np.empty((4 * (len(gains) - 1), gains.shape[1]), np.float32)
    for symbol in range(len(result)):
        share, before, after = np.float32((symbol & 3) / 4), gains[symbol >> 2], gains[(symbol >> 2) + 1]
        for column in range(gains.shape[1]):
            result[symbol, column] = before[column] + (after[column] - before[column]) * share
    return result


class Equaliser:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._held: Array = np.empty((0, geometry.carriers), np.complex64)
        self._taper = np.hanning(geometry.carriers // 3 + 2)[1:-1].astype(np.float32)
        self._delays = fft.fftfreq(_GRID) * geometry.fft_size / 3  # in samples
        self._profile: Array = np.zeros(_GRID, np.float32)
        self._filter: Array = np.empty(0, np.complex64)
        self._designed_for: tuple[Array, float] = self._profile.copy(), 1e30
        self._batches = 0
        self.noise = 0.0  # on one carrier
        self.delay = 0.0

    def learn(self, rows: Array) -> None:
        """Update the noise and the echoes."""
        bend = rows[1:-1] - (rows[2:] + rows[:-2]) / 2
        pilot_noise = float(np.vdot(bend, bend).real) / (1.5 * bend.size) + 1e-30
        self.noise = pilot_noise * PILOT_GAIN**2
        profile = mean_power(fft.ifft(_at_rows(rows)[::2] * self._taper, _GRID, norm="forward"))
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
            self._designed_for = paths, noise_share
            # Some weight on all of the guard, for an echo that is only now appearing.
            self._design(paths + 1e-3 / _GRID * (np.abs(self._delays) <= self._geometry.guard / 2), noise_share)

    def _design(self, paths: Array, noise_share: float) -> None:
        spread = np.zeros(3 * _GRID)
        spread[np.rint(fft.fftfreq(_GRID) * _GRID).astype(int)] = paths
        correlation, everything = fft.fft(spread), np.arange(self._geometry.carriers)
        across = correlation[everything - everything[::3, None]]
        self._filter = np.linalg.solve(across[:, ::3] + noise_share * np.eye(len(across)), across).astype(np.complex64)

    def process(self, carriers: Array) -> tuple[Array, Array]:
        """The carriers and their gains, four symbols late. The very first four are dropped."""
        joined = np.concatenate((self._held, carriers))
        self._held = joined[-8:]
        gains = _at_rows(pilot_rows(joined, self._geometry.pilots)) @ self._filter
        return joined[4:-4], _between(gains.view(np.float32)).view(np.complex64)
