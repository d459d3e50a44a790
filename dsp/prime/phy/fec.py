"""The coding chain of a header or a payload, both ways.

    bits -> convolutional code (171, 133) -> scrambler -> repetition -> interleaver -> Gray-coded differential symbols

Channel bits and their LLRs have the shape (symbol, differential symbol, bit). In a header, the differential symbols that
end on a pilot carry nothing. Coded bits and their LLRs are flat: all of the first copy, and then all of the next.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.coding import convolutional, viterbi
from gridsniff.dsp.coding.pn import pn127
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.dpsk import EIGHTHS, symbols_of
from gridsniff.dsp.prime.conventions import HEADER_PILOT_SPACING, Conventions
from gridsniff.dsp.prime.phy.params import ALL_SCHEMES, CARRIERS, COPIES, DIFFERENTIALS, TYPE_A, FrameType, Scheme
from gridsniff.dsp.stream import Array

HEADER_PILOTS = np.arange(0, CARRIERS, HEADER_PILOT_SPACING)
HEADER_DATA = np.setdiff1d(np.arange(DIFFERENTIALS), HEADER_PILOTS - 1)


@kernel
def _gather(channel_llrs: Array, permutation: Array, scrambler: Array) -> Array:
    llrs = np.empty(len(permutation), np.float32)
    for n in range(len(permutation)):
        llrs[n] = channel_llrs[permutation[n]] * np.float32(1 - 2 * np.int8(scrambler[n]))
    return llrs


@kernel
def _scatter(llrs: Array, permutation: Array, scrambler: Array, size: int) -> Array:
    channel_llrs = np.zeros(size, np.float32)
    for n in range(len(permutation)):
        channel_llrs[permutation[n]] = llrs[n] * np.float32(1 - 2 * np.int8(scrambler[n]))
    return channel_llrs


@kernel
def _differentials(coded: Array, permutation: Array, scrambler: Array, symbols: int, bits: int) -> Array:
    """`coded` is one copy."""
    labels = np.zeros(symbols * DIFFERENTIALS * bits, np.uint8)
    for start in range(0, len(permutation), max(1, len(coded))):
        places, signs = permutation[start:], scrambler[start:]
        for n in range(len(coded)):
            labels[places[n]] = coded[n] ^ signs[n]
    return symbols_of(labels, bits).reshape(symbols, DIFFERENTIALS)


@kernel
def _encode(bits: Array, size: int, has_code: bool) -> Array:
    coded = np.zeros(size, np.uint8)
    if has_code:
        convolutional.encode_into(bits, coded)
    else:
        for n in range(len(bits)):
            coded[n] = bits[n]
    return coded


@kernel
def _read_bits(
    channel_llrs: Array,
    bits: Array,
    permutation: Array,
    scrambler: Array,
    copies: int,
    has_code: bool,
    used: int,
    symbols: int,
    width: int,
) -> tuple[Array, Array, int]:
    """A Reading. It decides the bits unless some are given."""
    llrs, size, wrong = _gather(channel_llrs, permutation, scrambler), max(1, len(permutation) // copies), 0
    if used and not len(bits):
        soft, bits = np.zeros(used << has_code, np.float32), np.empty(used, np.uint8)
        for start in range(0, len(llrs), size):
            for n in range(len(soft)):
                soft[n] += llrs[np.uint64(start + n)]
        if has_code:
            bits = viterbi.decode_floats(soft)
        else:
            for n in range(used):
                bits[n] = soft[n] < 0
    coded = _encode(bits, size, has_code)
    for start in range(0, len(llrs) if has_code else 0, size):
        for n in range(size):
            wrong += (llrs[np.uint64(start + n)] < 0) != (coded[n] != 0)
    return bits, _differentials(coded, permutation, scrambler, symbols, width), wrong


_UNDECIDED = np.zeros(0, np.uint8)


# The used bits; the differential symbols that carry them, in eighths of a turn; and how many coded bits were received otherwise.
Reading = tuple[Array, Array, int]


class CodingChain(NamedTuple):
    symbols: int
    bits: int  # in each differential symbol
    coded: bool
    used_bits: int  # before coding, with the flushing zeros but without the padding
    permutation: Array  # where each coded bit goes among the channel bits
    scrambler: Array  # the bit that is added to each coded bit
    copies: int = 1

    @property
    def used_coded_bits(self) -> int:
        return self.used_bits * (1 + self.coded)

    def encode(self, bits: Array) -> Array:
        """Pad, apply the code if there is one, and repeat."""
        return np.tile(_encode(bits, len(self.permutation) // self.copies, self.coded), self.copies)

    def differentials(self, coded: Array) -> Array:
        """The differential symbols that carry these coded bits, in eighths of a turn."""
        return _differentials(coded, self.permutation, self.scrambler, self.symbols, self.bits)

    def combined(self, llrs: Array) -> Array:
        return llrs if self.copies == 1 else llrs.reshape(self.copies, -1).sum(axis=0)

    def interleave(self, llrs: Array) -> Array:
        return _scatter(llrs, self.permutation, self.scrambler, self.symbols * DIFFERENTIALS * self.bits).reshape(
            -1, DIFFERENTIALS, self.bits
        )

    def deinterleave(self, llrs: Array) -> Array:
        return _gather(llrs.ravel(), self.permutation, self.scrambler)

    def decide(self, llrs: Array) -> Array:
        """The used bits, from the combined LLRs of their coded bits."""
        return viterbi.decode(llrs) if self.coded else (llrs < 0).view(np.uint8)

    def read(self, channel_llrs: Array, bits: Array | None = None) -> Reading:
        """Decides the bits from their channel LLRs, or holds those that are given against them."""
        given = _UNDECIDED if bits is None else bits
        symbols, width, has_code, used, permutation, scrambler, copies = self
        return _read_bits(channel_llrs.ravel(), given, permutation, scrambler, copies, has_code, used, symbols, width)


def _interleaver(width: int, groups: int, conventions: Conventions) -> Array:
    """Where each of a symbol's bits moves to. `groups` is the interleaver's s, or 0 for an uncoded part."""
    if not groups:
        return np.arange(width)
    row, group = np.divmod(np.arange(width), groups)
    moves: Array = width // groups * (groups - 1 - group if conventions.interleaver == "reversed" else group) + row
    return moves


def _lay_out(
    slots: Array, bits: int, groups: int, blocks: int, copies: int, pn_start: int, conventions: Conventions
) -> tuple[Array, Array]:
    """Each coded bit's place and scrambling bit, both of shape (copy, bit). `slots` are one symbol's data positions."""
    width, moves = len(slots), _interleaver(len(slots), groups, conventions)
    copy, block, bit = np.ogrid[:copies, :blocks, :width]
    shift, symbol = copy * int(conventions.shift) * bits, block * copies + copy
    if conventions.repeat == "before_interleaver":
        between = (bit + shift) % width
        slot, pn_between = moves[between], symbol * width + between
    else:
        slot, pn_between = (moves[bit] + shift) % width, block * width + moves[bit]
    pn_index = pn_between if copies > 1 and conventions.scramble == "after_repeat" else block * width + bit
    permutation = symbol * DIFFERENTIALS * bits + slots[slot]
    scrambler = np.broadcast_to(pn127(127)[(pn_start + pn_index) % 127], permutation.shape)
    order = slice(None, None, -1 if groups and conventions.code_order == "133_171" else 1)
    permutation, scrambler = (
        values.reshape(copies, -1, 2)[..., order].reshape(copies, -1) for values in (permutation, scrambler)
    )
    return permutation.astype(np.uint32), np.array(scrambler)


@lru_cache(maxsize=512)
def header_chain(conventions: Conventions, phy_type: FrameType = TYPE_A) -> CodingChain:
    copies = 1 if phy_type is TYPE_A else COPIES
    permutation, scrambler = _lay_out(HEADER_DATA, 1, 7, phy_type.header_symbols // copies, copies, 0, conventions)
    return CodingChain(
        phy_type.header_symbols, 1, True, phy_type.header_bits, permutation.ravel(), scrambler.ravel(), copies
    )


@lru_cache(maxsize=24)
def _longest_payload(name: str, phy_type: FrameType, conventions: Conventions) -> tuple[Array, Array]:
    scheme, pn_start = ALL_SCHEMES[name], 2 * phy_type.header_bits
    if phy_type is not TYPE_A and (conventions.repeat, conventions.scramble) == ("before_interleaver", "after_repeat"):
        pn_start *= COPIES
    groups, blocks = scheme.coded * (8 if scheme.bits == 1 else 16), phy_type.max_symbols // scheme.copies
    return _lay_out(
        np.arange(DIFFERENTIALS * scheme.bits), scheme.bits, groups, blocks, scheme.copies, pn_start, conventions
    )


def payload_chain(
    scheme: Scheme, symbols: int, pad_bytes: int, phy_type: FrameType, conventions: Conventions
) -> CodingChain:
    make = _payload_chain if scheme.copies > 1 else _shared_chain  # that one's arrays are only views
    return make(scheme.name, symbols, pad_bytes, phy_type, conventions)


def _payload_chain(
    name: str, symbols: int, pad_bytes: int, phy_type: FrameType, conventions: Conventions
) -> CodingChain:
    scheme = ALL_SCHEMES[name]
    blocks, (permutation, scrambler) = symbols // scheme.copies, _longest_payload(name, phy_type, conventions)
    count, used_bits = blocks * DIFFERENTIALS * scheme.bits, 8 * (blocks * scheme.symbol_bytes - pad_bytes)
    permutation, scrambler = permutation[:, :count].ravel(), scrambler[:, :count].ravel()
    return CodingChain(symbols, scheme.bits, scheme.coded, used_bits, permutation, scrambler, scheme.copies)


_shared_chain = lru_cache(maxsize=512)(_payload_chain)


@cache
def pilot_phases(pilot_pn: str, phy_type: FrameType) -> tuple[Array, Array]:
    """In eighths of a turn: the header's pilots by symbol, and the pilot of each payload symbol."""
    symbols, count = phy_type.header_symbols, len(HEADER_PILOTS)
    if pilot_pn == "restarting":
        return np.tile(4 * pn127(count), (symbols, 1)), np.repeat(4 * pn127(1), phy_type.max_symbols)
    phases = 4 * pn127(symbols * count + phy_type.max_symbols)
    return phases[: symbols * count].reshape(symbols, count), phases[symbols * count :]


@kernel
def _points(differentials: Array, pilots: Array, spacing: int) -> Array:
    """Each carrier's phase is counted on from the pilot before it. `pilots` have the shape (symbol, pilot)."""
    points = np.empty((len(differentials), CARRIERS), np.complex64)
    for symbol in range(len(differentials)):
        for pilot in range(pilots.shape[1]):
            phase = np.int64(pilots[symbol, pilot])
            points[symbol, pilot * spacing] = EIGHTHS[phase & 7]
            for k in range(pilot * spacing + 1, min((pilot + 1) * spacing, CARRIERS)):
                phase += differentials[symbol, k - 1]
                points[symbol, k] = EIGHTHS[phase & 7]
    return points


def header_points(differentials: Array, pilot_pn: str, phy_type: FrameType) -> Array:
    return _points(differentials, pilot_phases(pilot_pn, phy_type)[0], HEADER_PILOT_SPACING)


def payload_points(differentials: Array, pilot_pn: str, phy_type: FrameType) -> Array:
    return _points(differentials, pilot_phases(pilot_pn, phy_type)[1].reshape(-1, 1), CARRIERS)
