"""Moves a real signal onto a nearly equal sample grid. It needs no numba, so a capture process stays small."""

import numpy as np

from gridsniff.dsp.stream import Array

_SIZE, _MARGIN = 1024, 64
_HOP = _SIZE - 2 * _MARGIN
_OMEGA = (2 * np.pi * np.fft.rfftfreq(_SIZE)).astype(np.float32)
# Rolling off above 0.9 of Nyquist keeps the interpolator shorter than the margin.
_TAPER = (np.sin(np.pi / 2 * np.clip((np.pi - _OMEGA) / (0.1 * np.pi), 0, 1)) ** 2).astype(np.float32)
_AROUND = np.arange(_SIZE) - _SIZE // 2
_FROM_MIDDLE = np.arange(_HOP, dtype=np.float32) - _HOP / 2


def retime(samples: Array, start: float, step: float, count: int) -> Array:
    """The signal at start + n step, for a step within 0.1 % of 1: a delay for each piece, and its first derivative."""
    middles = start + (np.arange(-(-count // _HOP)) + 0.5) * _HOP * step
    whole = np.floor(middles).astype(np.int64)
    pieces = samples.take(whole[:, None] + _AROUND, mode="clip")
    angles = (middles - whole).astype(np.float32)[:, None] * _OMEGA
    spectra = np.fft.rfft(pieces) * (_TAPER * (np.cos(angles) + 1j * np.sin(angles)))
    result = np.fft.irfft(spectra)[:, _MARGIN:-_MARGIN]
    if abs(step - 1) > 1e-6:
        result += np.fft.irfft(spectra * (1j * _OMEGA))[:, _MARGIN:-_MARGIN] * (_FROM_MIDDLE * np.float32(step - 1))
    return result.ravel()[:count]
