"""The coding chain of a header or a payload, both ways.

    bytes -> scrambler -> Reed-Solomon -> convolutional code (171, 133) -> repetition -> interleaver -> differential symbols

A header skips Reed-Solomon. Channel bits and their LLRs have the shape (symbol, carrier, bit), leftmost bit first.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import gcd

import numpy as np

from gridsniff.dsp.coding import convolutional, reed_solomon, viterbi
from gridsniff.dsp.coding.pn import pn127
from gridsniff.dsp.g3.phy.header import Header
from gridsniff.dsp.g3.phy.params import HEADER_BITS, HEADER_COPIES, Carriers, header_symbols
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.dpsk import symbols_of
from gridsniff.dsp.stream import Array

_PN = np.packbits(pn127(8 * 255))
_FIRST_ROOT = 1


def protect(mpdu: bytes, parity: int, scramble: str) -> Array:
    """The bits for the convolutional code, with its flushing zeros."""
    message = np.frombuffer(mpdu, np.uint8)
    message = message ^ _PN[: len(message)] if scramble == "before_rs" else message
    word = reed_solomon.encode(message[None], parity, _FIRST_ROOT)[0]
    return np.pad(np.unpackbits(word if scramble == "before_rs" else word ^ _PN[: len(word)]), (0, 6))


def recover(bits: Array, parity: int, scramble: str) -> tuple[bytes, bool]:
    """The bytes, and whether Reed-Solomon accepts them."""
    word = np.packbits(bits[:-6])
    if scramble != "before_rs":
        word ^= _PN[: len(word)]
    accepted = reed_solomon.correct_word(word, parity, _FIRST_ROOT) >= 0
    message = word[:-parity]
    return (message ^ _PN[: len(message)] if scramble == "before_rs" else message).tobytes(), accepted


@kernel
def _combine(channel_llrs: Array, permutation: Array) -> Array:
    llrs = np.zeros(len(permutation), np.float32)
    for copy in range(permutation.shape[1]):
        for n in range(len(permutation)):
            llrs[n] += channel_llrs[permutation[n, copy]]
    return llrs


@kernel
def _lay(bits: Array, permutation: Array, channel_llrs: Array, size: int, width: int) -> tuple[Array, int, float]:
    """Each differential symbol in eighths of a turn; how many soft bits of `channel_llrs` disagree; and their agreement, in deviations."""
    coded, labels, signs = np.zeros(len(permutation), np.uint8), np.empty(size, np.uint8), np.zeros(size, np.int8)
    convolutional.encode_into(bits, coded)
    for copy in range(permutation.shape[1]):
        for n in range(len(permutation)):
            signs[permutation[n, copy]] = 1 - 2 * np.int8(coded[n])
    for n in range(size):
        labels[n] = signs[n] < 0
    wrong, along, spread = 0, 0.0, 1e-60
    for n in range(len(channel_llrs)):
        soft = float(channel_llrs[n] * np.float32(signs[n]))
        wrong, along, spread = wrong + (soft < 0), along + soft, spread + soft * soft
    return symbols_of(labels, width), wrong, along / np.sqrt(spread)


@dataclass(frozen=True)
class CodingChain:
    shape: tuple[int, int, int]  # of the channel bits
    permutation: Array  # (coded bit, copy): where it goes among the channel bits
    used_bits: int  # before coding, with the flushing zeros
    carries: Array  # (symbol, carrier): whether it has data, and not a pilot or filler

    def combined(self, channel_llrs: Array) -> Array:
        return _combine(channel_llrs.ravel(), self.permutation)

    def decide(self, channel_llrs: Array) -> Array:
        return viterbi.decode(self.combined(channel_llrs)[: 2 * self.used_bits])

    def differentials(self, bits: Array, channel_llrs: Array | None = None) -> tuple[Array, int, float]:
        soft = np.zeros(0, np.float32) if channel_llrs is None else channel_llrs.ravel()
        differentials, wrong, agreement = _lay(
            bits, self.permutation, soft, self.carries.size * self.shape[2], self.shape[2]
        )
        return differentials.reshape(self.carries.shape), wrong, agreement


def _coprimes(count: int) -> list[int]:
    return [*(number for number in range(3, min(count, 40)) if gcd(number, count) == 1), 1, 1][:2]


def _interleave(m: int, n: int, may_swap: bool) -> Array:
    """Where each bit of m columns and n rows goes."""
    (mi, mj), (nj, ni) = _coprimes(m), _coprimes(n)
    if may_swap and (mi + ni % n * mj) % m == 0:
        ni, nj = nj, ni
    j, i = np.divmod(np.arange(m * n), m)
    row = (j * nj + i * ni) % n
    permutation: Array = row * m + (i * mi + row * mj) % m
    return permutation


def _chain(carries: Array, bits: int, copies: int, used_bits: int, interleaver: str) -> CodingChain:
    symbols, m = len(carries), int(carries[0].sum())
    if interleaver == "old":
        cell, bit = np.tile(_interleave(m, symbols, False), bits), np.repeat(np.arange(bits), m * symbols)
    elif interleaver == "column":
        row, column = np.divmod(_interleave(m, symbols * bits, True), m)
        cell, bit = row // bits * m + column, row % bits
    else:
        cell, bit = np.divmod(_interleave(m, symbols * bits, True), bits)
    permutation = np.flatnonzero(carries)[cell] * bits + bits - 1 - bit  # the first bit is the rightmost
    permutation = permutation[: len(permutation) - len(permutation) % copies].reshape(-1, copies).astype(np.uint32)
    return CodingChain((symbols, carries.shape[1], bits), permutation, used_bits, carries)


@lru_cache(maxsize=32)
def header_chain(carriers: Carriers, interleaver: str) -> CodingChain:
    return _chain(
        np.ones((header_symbols(carriers), len(carriers)), np.bool_), 1, HEADER_COPIES, HEADER_BITS, interleaver
    )


def payload_chain(header: Header, carriers: Carriers, interleaver: str) -> CodingChain:
    return _payload_chain(Header(header.fields & 0xFF3F8), carriers, interleaver)


@lru_cache(maxsize=128)
def _payload_chain(header: Header, carriers: Carriers, interleaver: str) -> CodingChain:
    mapped, carries = np.array(header.mapped(carriers)), np.zeros((header.symbols, len(carriers)), np.bool_)
    carries[:, mapped] = True
    symbol, pilot = np.ogrid[: header.symbols, : header.pilots(carriers)]
    carries[symbol, mapped[(6 + 12 * pilot + 2 * symbol) % len(mapped)]] = False
    return _chain(carries, header.scheme.bits, header.scheme.copies, 8 * header.block_bytes(carriers) + 6, interleaver)
