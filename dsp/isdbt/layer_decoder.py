"""From a layer's soft bits to transport packets: deinterleave, depuncture, Viterbi, undo dispersal, Reed-Solomon."""

from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.delays import Delays
from gridsniff.dsp.coding import convolutional, reed_solomon, viterbi
from gridsniff.dsp.isdbt.deinterleaver import Deinterleaver
from gridsniff.dsp.isdbt.layout import PACKET_BYTES, SYNC_BYTE, UNIT_BYTES, Geometry, Layer, dispersal
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

ERROR_FLAG = 0x80
_BYTE_INTERLEAVER_UNITS = 11
_UNIT_BITS = 8 * UNIT_BYTES


@dataclass(frozen=True)
class Decoded:
    packets: Array  # rows of 188 bytes
    lost: int  # those among them that are beyond repair
    flips: int  # the bits that Reed-Solomon corrected in the others
    coded_bits: int
    coded_errors: int


@kernel
def _words(units: Array, added: Array, first: int) -> Array:
    """Without the dispersal, of which row `first` is the first unit's, and with the sync byte at the front again."""
    words = np.empty((len(units), UNIT_BYTES), np.uint8)
    for row in range(len(units)):
        word, unit, own = words[row, 1:], units[row], added[(first + row) % len(added)]
        words[row, 0] = SYNC_BYTE
        for n in range(len(word)):
            word[n] = unit[n] ^ own[n]
    return words


@kernel
def _flag(words: Array, flips: Array, is_flowing: bool) -> tuple[int, int, int]:
    """Marks the words that are beyond repair. Returns where the stream starts; and from there, their count and the bits mended."""
    start = lost = mended = 0
    for row in range(len(words)):
        if flips[row] >= 0 and words[row, 0] == SYNC_BYTE:
            is_flowing, mended = True, mended + flips[row]
        else:
            words[row, 0], words[row, 1] = SYNC_BYTE, words[row, 1] | ERROR_FLAG
            start, lost = start + (not is_flowing), lost + is_flowing
    return start, lost, mended


class LayerDecoder:
    def __init__(self, geometry: Geometry, layer: Layer, first_symbol: int) -> None:
        """`first_symbol` is the number in its frame of the first symbol that will be given."""
        self._deinterleaver = Deinterleaver(geometry, layer)
        self._byte = Delays(17 * np.arange(_BYTE_INTERLEAVER_UNITS, -1, -1), np.uint8)
        self._dispersal = dispersal(layer.frame_packets(geometry))
        self._viterbi = viterbi.StreamDecoder()
        self._soft, self._bits = SampleBuffer(np.int8), SampleBuffer(np.uint8, lead_in=convolutional.MEMORY)
        self._units = 0
        self._flowing = False  # no packet is passed on until one has been whole
        self._filling = first_symbol + self._deinterleaver.depth
        self.process(np.zeros((first_symbol, layer.bits, geometry.width), np.int8))

    def _inner(self, soft: Array, last: bool) -> tuple[int, int]:
        """Puts the decoded bits in their buffer. Returns how many coded bits were checked against them, and were wrong."""
        coded = self._deinterleaver.onto(self._soft, soft)
        self._bits.append(bits := self._viterbi.process(coded, last))
        heard = self._soft.take(2 * len(bits))
        filling, self._filling = self._filling, max(0, self._filling - len(soft))
        if filling:
            return 0, 0
        return convolutional.count_errors(heard, self._bits.data[-len(bits) - convolutional.MEMORY :])

    def process(self, soft: Array, last: bool = False) -> Decoded:
        coded_bits, coded_errors = self._inner(soft, last)
        count = self._bits.end // _UNIT_BITS - self._units
        units = self._byte.process(np.packbits(self._bits.read(self._units * _UNIT_BITS, count * _UNIT_BITS)))
        words = _words(units.reshape(count, UNIT_BYTES), self._dispersal, self._units)
        self._units += count
        self._bits.drop_before(self._units * _UNIT_BITS - convolutional.MEMORY)
        start, lost, flips = _flag(words, reed_solomon.correct(words), self._flowing)
        self._flowing |= start < count
        return Decoded(words[start:, :PACKET_BYTES], lost, flips, coded_bits, coded_errors)
