"""Estimates the channel from the scattered pilots: a straight line in time, a Wiener filter in frequency."""

import numpy as np

from gridsniff.dsp.blocks.power import mean_power
from gridsniff.dsp.isdbt import wiener
from gridsniff.dsp.isdbt.layout import PILOT_GAIN, Geometry
from gridsniff.dsp.stream import Array

_GRID = 512
_REDESIGN_EVERY = 64  # batches
_INTERPOLATED_NOISE = 0.69  # of a pilot's, on average, after the straight line
_UNSEEN = 1e-3  # the power allowed for an echo that is only now appearing, were it spread over all delays


def _at_rows(rows: Array) -> Array:
    """Every third carrier at the first symbol of each row but the first; a row's pilots are spread over its four symbols."""
    result: Array = rows[1:] + (rows[:-1] - rows[1:]) * (np.arange(rows.shape[1], dtype=np.float32) % 4 / 4)
    return result


def by_symbol(gains: Array) -> Array:
    """From what `Equaliser.process` gives: straight lines from each row to the next, four symbols on."""
    steps = np.arange(4, dtype=np.float32)[:, None] / 4
    lines: Array = gains[:-1, None] + np.diff(gains, axis=0)[:, None] * steps
    return lines.reshape(-1, gains.shape[1])


class Equaliser:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._held: Array = np.empty((0, geometry.carriers // 3), np.complex64)
        self._taper = np.hanning(geometry.carriers // 3 + 2)[1:-1].astype(np.float32)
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
        # What a straight line through its neighbours leaves of a pilot has one and a half times its noise.
        pilot_noise = float(mean_power(rows[1:-1] - (rows[:-2] + rows[2:]) / 2).mean()) / 1.5 + 1e-30
        self.noise = pilot_noise * PILOT_GAIN**2
        profile = mean_power(np.fft.ifft(_at_rows(rows)[::2] * self._taper, _GRID, norm="forward"))
        self._batches += 1
        self._profile += (profile - self._profile) / min(self._batches, 4)
        (expected, old_share), least = self._designed_for, 3 * self._noise_gain * pilot_noise
        paths = np.where(self._profile > least, self._profile, 0).astype(float) + 1e-30
        paths /= paths.sum()
        strong = self._delays[paths > 0.02 * paths.max()]
        self.delay, unexpected = float(strong.min() + strong.max()) / 2, paths[expected < paths / 8].sum()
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
        gains: Array = _at_rows(joined) @ inward @ outward
        return gains
