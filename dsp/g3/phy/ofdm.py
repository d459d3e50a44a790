"""Samples to carriers: Y[s, k] = FFT(x[start[s] + n])[k] conj(SYNCP[k]) / 64.

Each is rotated for its window's place, so that an unmodulated carrier would stand still from the preamble on.
"""

import numpy as np

from gridsniff.dsp.blocks import fft, ofdm
from gridsniff.dsp.g3.phy import params
from gridsniff.dsp.g3.phy.params import BINS, CARRIERS, CENTER_BIN, DECIMATION, FFT_SIZE, HEADER_START, PREFIX, SYMBOL
from gridsniff.dsp.stream import Array

SYNC_ROWS = 7  # the preamble's windows come first
MOST_HEADER_SYMBOLS = params.header_symbols(params.ALL_CARRIERS[: params.FEWEST_CARRIERS])
_SIZE = FFT_SIZE // DECIMATION
_EARLY = 14  # ticks before a body, which is the middle of what the tapers leave of the prefix
_IMPULSE = 9.0
_SYMBOLS = np.arange(MOST_HEADER_SYMBOLS + 2 + params.MAX_PAYLOAD_SYMBOLS)
_BODIES = np.concatenate((FFT_SIZE * np.arange(1, SYNC_ROWS + 1), HEADER_START + PREFIX + SYMBOL * _SYMBOLS))
_STARTS = (_BODIES - _EARLY) // DECIMATION
_TICKS = DECIMATION * _STARTS[:, None]
_ROTATIONS = (
    np.exp(2j * np.pi / FFT_SIZE * (CENTER_BIN * _TICKS - BINS * (_TICKS - _BODIES[:, None]))) * params.SYNCP.conj()
)
_ROTATIONS = (_ROTATIONS / _SIZE).astype(np.complex64)
_LOWEST, _WINDOW = int(BINS[0]) - CENTER_BIN, np.ones(_SIZE, np.complex64)
TIMES = ((_BODIES - _BODIES[SYNC_ROWS + 6]) / SYMBOL).astype(np.float32)  # in symbols, from the header's middle


def samples_needed(symbols: int) -> int:
    return int(_STARTS[SYNC_ROWS + symbols - 1]) + _SIZE


def cut_carriers(samples: Array, first: int, last: int) -> Array:
    """These rows, of the frame that `samples` start with. The carriers' powers add up to the signal's."""
    carriers = ofdm.demodulate(samples, _STARTS[first:last], _WINDOW, fft.twiddles(_SIZE), _LOWEST, CARRIERS, _IMPULSE)
    carriers *= _ROTATIONS[first:last]
    return carriers
