"""Rebuilds a decoded frame as the line delivered it, and takes it out of the samples.

Each symbol's phase and the clock's drift come from the known points. The channel is then a least-squares FIR fitted in
time, so that echoes across the symbols' edges go too.
"""

import numpy as np

from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.prime.phy import channel, transmitter
from gridsniff.dsp.prime.phy.drift import Drift
from gridsniff.dsp.prime.phy.layout import CHIRP, FFT_SIZE, GUARD, OFFSETS, PASS_HZ, RATE_HZ, SYMBOL
from gridsniff.dsp.prime.phy.preamble import Preamble
from gridsniff.dsp.prime.phy.symbols import cut_carriers
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array

REACH = 20  # samples before and after a frame that are changed too
_EARLIEST, _TAPS = 10, 26
_OVERSAMPLING = 2  # a symbol's edges spill out of the band, and would alias
_LEAST_COHERENCE = 0.45


def _as_received(wide: Array) -> Array:
    padded = np.pad(wide, REACH * _OVERSAMPLING).astype(np.complex64)
    resampler = Resampler(_OVERSAMPLING * RATE_HZ, RATE_HZ, PASS_HZ)
    return np.concatenate((resampler.process(padded), resampler.flush()))[: len(padded) // _OVERSAMPLING]


def _symbols(samples: Array, points: Array, offset: float, channel_number: int) -> Array | None:
    """The symbols as they were sent, oversampled. None if some do not bear these points out."""
    restart = transmitter.symbol_turns(len(points), channel_number).conj().reshape(-1, 1)
    raw = cut_carriers(samples, restart, offset) * points.conj()
    drift, gain = Drift(len(points), center_bin(channel_number), None), raw[0]
    for reach in (4, 16, 64, len(points), len(points)):
        turned = raw[:reach] * drift.turns[:reach].conj()
        drift.turn_by(0, np.angle((turned * gain.conj()).sum(axis=1)))
        turned = raw[:reach] * drift.turns[:reach].conj()
        gain = turned.mean(axis=0)
        noise = np.float32(channel.power(turned - gain).mean() + channel.TINY)
        drift.update(turned * gain.conj() / noise, np.ones_like(turned), gain, np.full(turned.shape, noise))
        if reach >= len(points) and len(points) <= 16:
            break
    turned = raw * drift.turns.conj()
    if (
        channel.power((turned * gain.conj()).sum(axis=1))
        < _LEAST_COHERENCE * channel.power(turned).sum(axis=1) * channel.power(gain).sum()
    ).any():
        return None
    spectra = np.zeros((len(points), FFT_SIZE * _OVERSAMPLING), np.complex64)
    spectra[:, OFFSETS] = points * drift.turns * restart.conj()
    # The windows start in the middle of a guard, so the gain's slope shows on which side of the symbol that is.
    times = np.arange(SYMBOL * _OVERSAMPLING) - GUARD * _OVERSAMPLING * (channel.phase_slope(gain) < 0)
    spin = np.exp(1j * offset * np.linspace(-0.5, 0.5, len(times))).astype(np.complex64)
    wide: Array = (np.fft.ifft(spectra, norm="ortho").take(times, axis=1, mode="wrap") * spin).ravel()
    return wide


def _delayed(values: Array, earliest: int, count: int) -> Array:
    """Shape (sample, delay)."""
    padded = np.pad(values, (count - 1 - earliest, earliest))
    return np.lib.stride_tricks.sliding_window_view(padded, count)[:, ::-1]


def _fitted(columns: Array, heard: Array) -> Array:
    columns = np.ascontiguousarray(columns)
    gram = (columns.conj().T @ columns).astype(complex)
    weights: Array = np.linalg.solve(
        gram + np.eye(len(gram)) * (1e-4 * gram[0, 0].real + 1e-30), columns.conj().T @ heard
    )
    return weights.astype(np.complex64)


def subtract(line: Array, preamble: Preamble, points: Array, offset: float, channel_number: int) -> bool:
    """`line` starts REACH before the preamble's centroid and ends REACH after the frame. It is changed in place."""
    lead = preamble.form.chirps * CHIRP
    wide = _symbols(line[REACH + lead + GUARD // 2 :][: len(points) * SYMBOL], points, offset, channel_number)
    if wide is None:
        return False
    body, clear = _delayed(_as_received(wide), _EARLIEST, _TAPS), 2 * REACH
    taps = _fitted(body[clear:], line[lead + clear :])
    line[lead:] -= np.ascontiguousarray(body) @ taps
    # A modem's chirp has a level and phase of its own, and may be a little early or late.
    sweep = _delayed(_as_received(transmitter.chirp(preamble.sweep, _OVERSAMPLING)), _EARLIEST, _TAPS) @ taps
    columns = np.zeros((lead + 2 * REACH, preamble.form.chirps, 3), np.complex64)
    for number in range(preamble.form.chirps):
        columns[number * CHIRP :][: len(sweep), number] = _delayed(sweep, 1, 3)
    flat = columns.reshape(len(columns), -1)
    line[: len(flat)] -= flat @ _fitted(flat, line[: len(flat)])
    return True
