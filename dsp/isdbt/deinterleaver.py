"""Undoes the frequency, time and bit interleaving and the puncturing, all in one look-up.

A ring holds the last symbols' soft bits as the demapper gave them. For each place in the code's stream, a table says how far
back in the ring its bit lies. The table repeats every four symbols, as the pilots' places do.
"""

import numpy as np

from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.isdbt.layout import Geometry, Layer
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

_LONGEST_BIT_DELAY = 120  # carriers


@kernel
def _gather(soft: Array, first: int, ring: Array, lags: Array, places: Array, coded: Array) -> None:
    """`soft` and `coded` have a row a symbol, from symbol `first` on. `lags` has the shape (symbol mod 4, bit sent)."""
    mask = np.uint64(len(ring) - 1)
    for symbol in range(len(soft)):
        start = np.uint64((first + symbol) * soft.shape[1]) & mask
        source, before_end = soft[symbol], ring[start : start + np.uint64(soft.shape[1])]
        for target, part in ((before_end, source[: len(before_end)]), (ring, source[len(before_end) :])):
            for n in range(len(part)):
                target[n] = part[n]
        own, row = lags[first + symbol & 3], coded[symbol]
        for n in range(len(places)):
            row[places[n]] = ring[start - own[n] & mask]


class Deinterleaver:
    def __init__(self, geometry: Geometry, layer: Layer) -> None:
        bit, carrier = np.divmod(np.arange(geometry.data_carriers * layer.bits), layer.bits)[::-1]
        symbols_back, carrier = np.divmod(carrier - _LONGEST_BIT_DELAY + layer.bit_delays[bit], geometry.data_carriers)
        delays = layer.time_delays(geometry)[:: layer.bits]
        symbols_back = delays.max() - delays[carrier] - symbols_back
        patterns, row = (np.arange(4)[:, None] - symbols_back) % 4, layer.bits * geometry.width
        lags = symbols_back * row - bit * geometry.width - geometry.data_places[patterns, carrier]
        self._ring = np.zeros(1 << int(lags.max() + row).bit_length(), np.int8)
        self._lags = (lags % len(self._ring)).astype(np.uint32)
        kept = np.tile(layer.kept, len(bit) // layer.kept.sum())
        self._places, self._row = np.flatnonzero(kept).astype(np.uint32), len(kept)
        self.depth = int(delays.max()) + 2  # in symbols
        self._symbols = 0

    def onto(self, buffer: SampleBuffer, soft: Array) -> Array:
        """Whole symbols, the first of which is number 0 mod 4. Zeros stand for the bits that were not sent."""
        coded = buffer.spare(len(soft) * self._row)
        coded[:] = 0
        if len(soft):
            _gather(
                soft.reshape(len(soft), -1),
                self._symbols,
                self._ring,
                self._lags,
                self._places,
                coded.reshape(-1, self._row),
            )
        self._symbols += len(soft)
        buffer.claim(len(coded))
        return coded
