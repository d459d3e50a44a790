"""Recognises a frame that is sent on several channels at once. How its bits lie on them is not known, so it is counted.

Its power rises in two adjacent channels together and not in the gap between them, and stays up.
That tells it from a burst of noise.
"""

import numpy as np

from gridsniff.dsp.blocks.power import window_means
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.phy.params import BAND_HZ, CHIRP
from gridsniff.dsp.stream import Array

BEFORE_S, AFTER_S = 0.005, 0.0085
_WINDOW_S, _SHORT_WINDOW_S, _SHORTEST_FRAME_S = 0.0028, 0.0005, 0.0055
_RISE = 4.0
_LEAST_VISIBLE_HZ = 5e3


def rises(baseband: Array) -> list[int]:
    """Where the power rises and stays up for a header's length."""
    powers = window_means(baseband, CHIRP)
    if not len(powers) or powers.max() <= _RISE * powers.min():  # as on a silent line
        return []
    limits, levels = powers * _RISE, np.minimum(powers[3:-1], powers[4:])
    rising = (np.maximum(limits[:-4], limits[1:-3]) < levels) & (levels <= limits[2:-2])
    return [(n + 2) * CHIRP for n in rising.nonzero()[0].tolist()]


def _lasts(samples: Array, rate_hz: float, center_hz: float | None, middles_hz: tuple[float, float]) -> bool:
    """Whether both channels are loud all over, for as long as the shortest frame. Noise comes in shorter spells."""
    size = round(_SHORT_WINDOW_S * rate_hz)
    density = (
        np.abs(np.fft.fft(samples[: len(samples) - len(samples) % size].reshape(-1, size) * np.hanning(size))) ** 2
    )
    line_hz, is_loud = np.fft.fftfreq(size, 1 / rate_hz) + (center_hz or 0), np.ones(len(density), np.bool_)
    for middle_hz in middles_hz:
        if not (inside := np.abs(line_hz - middle_hz) < BAND_HZ / 2).any():
            return False
        levels = np.median(density[:, inside], axis=1)
        is_loud &= levels > max(2 * np.median(levels[: round(_WINDOW_S / _SHORT_WINDOW_S)]), np.sort(levels)[-4] / 10)
    return b"\1" * round(_SHORTEST_FRAME_S / _SHORT_WINDOW_S) in is_loud.tobytes()


def spans_channels(samples: Array, rate_hz: float, center_hz: float | None, channel: int) -> bool:
    """`samples` run from BEFORE_S before the rise to AFTER_S after it."""
    size = round(_WINDOW_S * rate_hz)
    if len(samples) < 4 * size:
        return False
    windows = np.stack((samples[:size], samples[-2 * size : -size], samples[-size:])) * np.hanning(size)
    density = np.abs(np.fft.fft(windows)) ** 2
    line_hz = np.fft.fftfreq(size, 1 / rate_hz) + (center_hz or 0)

    def levels(middle_hz: float, width_hz: float) -> tuple[float, float]:
        inside = density[:, np.abs(line_hz - middle_hz) < width_hz / 2]
        if inside.shape[1] * rate_hz / size < min(_LEAST_VISIBLE_HZ, width_hz / 2):
            return np.inf, 0.0
        return float(inside[0].mean()), float(inside[1:].mean())

    own_hz = tuning.channel_hz(channel)
    own_before, own = levels(own_hz, BAND_HZ)
    for other in {channel - 1, channel + 1} & set(tuning.CHANNELS):
        before, after = levels(tuning.channel_hz(other), BAND_HZ)
        gap = levels((own_hz + tuning.channel_hz(other)) / 2, 3e3)[1]
        if own > _RISE * own_before and after > max(_RISE * before, own / 30) and min(own, after) > 2.5 * gap:
            return _lasts(samples, rate_hz, center_hz, (own_hz, tuning.channel_hz(other)))
    return False
