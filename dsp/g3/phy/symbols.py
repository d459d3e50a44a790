"""From samples to carriers, each turned so that an unmodulated one would stand still from SYNCP on."""

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.impulses import blanked
from gridsniff.dsp.g3.phy import layout
from gridsniff.dsp.g3.phy.layout import BINS, CARRIERS, CENTER_BIN, DECIMATION, FFT_SIZE, HEADER_START, PREFIX, SYMBOL
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, load, load_split, store, store_split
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
_TURNS = (_TURNS / _SIZE).astype(np.complex64)
_LOWEST = _SIZE // 2 + int(BINS[0]) - CENTER_BIN
TIMES = ((_BODIES - _BODIES[SYNC_ROWS + 6]) / SYMBOL).astype(np.float32)  # in symbols, from the header's middle


def samples_needed(symbols: int) -> int:
    return int(_STARTS[SYNC_ROWS + symbols - 1]) + _SIZE


@kernel
def _cut(samples: Array, starts: Array, turns: Array, twiddles: Array) -> Array:
    """An FFT of the window at each start. `turns` and the result have the shape (row, carrier)."""
    windows, carriers = np.empty((len(starts), _SIZE), np.complex64), np.empty(turns.shape, np.complex64)
    for row in range(len(starts)):
        for n in range(0, _SIZE, LANES):
            store(windows, row * _SIZE + n, load(samples, starts[row] + n))
    windows, work, centred = (
        blanked(windows, _IMPULSE),
        np.empty(2 * _SIZE, np.complex64),
        np.empty(_SIZE, np.complex64),
    )
    for row in range(len(starts)):
        for n in range(0, _SIZE, LANES):
            store_split(work, n, load(windows, row * _SIZE + n))
        source = fft.in_work(work, _SIZE, twiddles)
        for n in range(0, _SIZE, LANES):
            store(centred, n ^ _SIZE // 2, load_split(work, source + n))
        for run in range(0, CARRIERS, LANES):
            k = min(run, CARRIERS - LANES)
            store(carriers, row * CARRIERS + k, load(centred, _LOWEST + k) * load(turns, row * CARRIERS + k))
    return carriers


def cut_carriers(samples: Array, first: int, last: int) -> Array:
    """These rows, of the frame that `samples` start with. The carriers' powers add up to the signal's."""
    return _cut(samples, _STARTS[first:last], _TURNS[first:last], fft.twiddles(_SIZE))
