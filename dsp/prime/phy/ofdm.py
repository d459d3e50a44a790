"""Samples to carriers: Y[s, k] = FFT(x[140 s + n] exp(-j e n / 140))[k] / 128, for a frequency error of e radians a symbol.

The carriers' powers add up to the signal's.
"""

import numpy as np

from gridsniff.dsp.blocks import fft, ofdm
from gridsniff.dsp.blocks.phasors import phasors
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.phy.params import CARRIERS, FFT_SIZE, SYMBOL, TYPE_B
from gridsniff.dsp.stream import Array

_IMPULSE = 9.0  # times the usual power; OFDM's own peaks stay below it
_SIDE = CARRIERS // 2
_TWIDDLES = fft.twiddles(FFT_SIZE)
_NO_CORRECTION = np.ones((TYPE_B.max_symbols, 1), np.complex64)
_FROM_MIDDLE = (np.arange(FFT_SIZE) - FFT_SIZE / 2) / SYMBOL


def cut_windows(samples: Array, phase_correction: Array, offset: float) -> Array:
    """Each symbol's FFT window, with its common phase corrected and a frequency error of `offset` taken out."""
    windows: Array = samples.reshape(-1, SYMBOL)[:, :FFT_SIZE] * phase_correction[: len(samples) // SYMBOL]
    return windows * np.exp(-1j * offset * _FROM_MIDDLE).astype(np.complex64) if offset else windows


@kernel
def _carriers(samples: Array, phase_correction: Array, offset: float, period: int) -> Array:
    """Of a window every `period` samples. The shape is (symbol, carrier)."""
    starts = np.empty(len(samples) // period, np.int64)
    for symbol in range(len(starts)):
        starts[symbol] = symbol * period
    window = phasors(offset * FFT_SIZE / 2 / SYMBOL, -offset / SYMBOL, FFT_SIZE)
    carriers = ofdm.demodulate(samples, starts, window, _TWIDDLES, -_SIDE, CARRIERS, _IMPULSE)
    for symbol in range(len(starts)):
        factor = phase_correction[symbol, 0] * np.float32(1 / FFT_SIZE)
        for k in range(CARRIERS):
            carriers[symbol, k] *= factor
    return carriers


def cut_carriers(samples: Array, phase_correction: Array, offset: float) -> Array:
    """The carriers of the windows that `cut_windows` gives, with impulses blanked."""
    return _carriers(samples, phase_correction, offset, SYMBOL)


def blanked_carriers(windows: Array) -> Array:
    """Of windows that lie end to end."""
    return _carriers(windows.ravel(), _NO_CORRECTION, 0.0, FFT_SIZE)


def spectra(windows: Array) -> Array:
    """The same with no blanking."""
    full = fft.transform(windows, fft.flat(FFT_SIZE, 1 / FFT_SIZE))
    return np.concatenate((full[..., -_SIDE:], full[..., : _SIDE + 1]), axis=-1)


def waveforms(carriers: Array) -> Array:
    """The inverse of `spectra`."""
    full = np.zeros((len(carriers), FFT_SIZE), np.complex64)
    full[:, -_SIDE:], full[:, : _SIDE + 1] = carriers[:, :_SIDE], carriers[:, _SIDE:]
    return fft.transform(full, fft.flat(FFT_SIZE), inverse=True)
