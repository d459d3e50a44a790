"""From samples to carriers, each turned so that an unmodulated one would stand still from SYNCP on."""

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.impulses import blanked
from gridsniff.dsp.g3.phy import layout
from gridsniff.dsp.g3.phy.layout import BINS, CENTER_BIN, DECIMATION, FFT_SIZE, HEADER_START, PREFIX, SYMBOL
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, load, store
from gridsniff.dsp.stream import Array

SYNC_ROWS = 7  # the preamble's windows come first
MOST_HEADER_SYMBOLS = layout.header_symbols(layout.ALL_CARRIERS[: layout.FEWEST_CARRIERS])
_SIZE = FFT_SIZE // DECIMATION
_EARLY = 14  # ticks before a body, which is the middle of what the tapers leave of the prefix
_IMPULSE = 9.0
_SYMBOLS = np.arange(MOST_HEADER_SYMBOLS + 2 + layout.MAX_PAYLOAD_SYMBOLS)
_BODIES = np.concatenate((FFT_SIZE * np.arange(1, SYNC_ROWS + 1), HEADER_START + PREFIX + SYMBOL * _SYMBOLS))
_STARTS = (_BODIES - _EARLY) // DECIMATION
_TICKS = DECIMATION * _STARTS[:, None]
_TURNS = (
    np.exp(2j * np.pi / FFT_SIZE * (CENTER_BIN * _TICKS - BINS * (_TICKS - _BODIES[:, None]))) * layout.SYNCP.conj()
)
_TURNS = _TURNS.astype(np.complex64)
_PLACES = (BINS - CENTER_BIN) % _SIZE
TIMES = ((_BODIES - _BODIES[SYNC_ROWS + 6]) / SYMBOL).astype(np.float32)  # in symbols, from the header's middle


def samples_needed(symbols: int) -> int:
    return int(_STARTS[SYNC_ROWS + symbols - 1]) + _SIZE


@kernel
def _windows(samples: Array, starts: Array) -> Array:
    windows = np.empty((len(starts), _SIZE), np.complex64)
    for row in range(len(starts)):
        for n in range(0, _SIZE, LANES):
            store(windows, row * _SIZE + n, load(samples, starts[row] + n))
    return blanked(windows, _IMPULSE)


def cut_carriers(samples: Array, first: int, last: int) -> Array:
    """These rows, of the frame that `samples` start with. The carriers' powers add up to the signal's."""
    spectra = fft.transform(_windows(samples, _STARTS[first:last]), fft.flat(_SIZE, 1 / _SIZE))
    carriers: Array = spectra.take(_PLACES, axis=1) * _TURNS[first:last]
    return carriers
