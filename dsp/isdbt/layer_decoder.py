"""From a layer's soft bits to transport packets: deinterleave, depuncture, Viterbi, undo dispersal, Reed-Solomon."""

from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.blocks.delays import Delays
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.coding import convolutional, reed_solomon, viterbi
from gridsniff.dsp.isdbt.layout import PACKET_BYTES, SYNC_BYTE, UNIT_BYTES, Geometry, Layer, dispersal
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

ERROR_FLAG = 0x80
_BYTE_INTERLEAVER_UNITS = 11


@dataclass(frozen=True)
class Decoded:
    packets: Array  # rows of 188 bytes
    flips: Array  # for each: the bits that Reed-Solomon corrected, or -1
    coded_bits: int
    coded_errors: int


@kernel
def _count_decisions(soft: Array, coded: Array) -> tuple[int, int]:
    """All of them, and the wrong ones. A soft value of zero is no decision."""
    made = wrong = np.int32(0)
    for n in range(len(soft)):
        made = np.int32(made + (soft[n] != 0))
        wrong = np.int32(wrong + ((soft[n] != 0) & ((soft[n] < 0) != (coded[n] != 0))))
    return int(made), int(wrong)


class LayerDecoder:
    def __init__(self, geometry: Geometry, layer: Layer, first_symbol: int) -> None:
        """`first_symbol` is the number in its frame of the first symbol that will be given."""
        delays, width = layer.time_delays(geometry), geometry.data_carriers * layer.bits
        by_bit = np.tile(120 - layer.bit_delays, geometry.data_carriers) * layer.bits
        self._time_and_bit = Delays(delays.max() - delays, np.int8, by_bit)
        self._byte = Delays(17 * np.arange(_BYTE_INTERLEAVER_UNITS, -1, -1), np.uint8)
        self._kept, self._dispersal = layer.kept, dispersal(layer.frame_packets(geometry))
        self._viterbi = viterbi.StreamDecoder()
        self._soft, self._bits = Tape(np.int8), Tape(np.uint8)
        self._history: Array = np.zeros(convolutional.MEMORY, np.uint8)
        self._units = 0
        self._flowing = False  # no packet is passed on until one has been whole
        self._filling = first_symbol + int(delays.max()) + 2
        self.process(np.zeros((first_symbol, width), np.int8))

    def _inner(self, soft: Array, last: bool) -> tuple[int, int]:
        sent = self._time_and_bit.process(soft).reshape(-1, int(self._kept.sum()))
        whole = np.zeros((len(sent), len(self._kept)), np.int8)
        for column, place in enumerate(np.flatnonzero(self._kept)):
            whole[:, place] = sent[:, column]
        bits = self._viterbi.process(whole.ravel(), last)
        self._bits.append(bits)
        self._soft.append(whole.ravel())
        heard, coded = self._soft.take(2 * len(bits)), convolutional.encode(bits, self._history)
        self._history = np.concatenate((self._history, bits[-convolutional.MEMORY :]))[-convolutional.MEMORY :]
        filling, self._filling = self._filling, max(0, self._filling - len(soft))
        if filling:
            return 0, 0
        return _count_decisions(heard, coded)

    def process(self, soft: Array, last: bool = False) -> Decoded:
        coded_bits, coded_errors = self._inner(soft, last)
        count = len(self._bits.data) // (8 * UNIT_BYTES)
        units = self._byte.process(np.packbits(self._bits.take(8 * UNIT_BYTES * count))).reshape(count, UNIT_BYTES)
        units ^= self._dispersal.take(np.arange(self._units, self._units + count), axis=0, mode="wrap")
        self._units = (self._units + count) % len(self._dispersal)
        words = np.empty_like(units)
        words[:, 0], words[:, 1:] = SYNC_BYTE, units[:, :-1]
        flips = reed_solomon.correct(words)
        flips[words[:, 0] != SYNC_BYTE] = -1
        words[flips < 0, 0] = SYNC_BYTE
        words[flips < 0, 1] |= ERROR_FLAG
        start = 0 if self._flowing else int(np.append(flips >= 0, True).argmax())
        self._flowing |= start < count
        return Decoded(words[start:, :PACKET_BYTES], flips[start:], coded_bits, coded_errors)
