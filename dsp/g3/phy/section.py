"""How the coded bits of a header or a payload lie on its symbols.

Bits "on air" have the shape (symbol, carrier, bit), with the leftmost bit of a step's label first.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import gcd

import numpy as np

from gridsniff.dsp.coding import convolutional, viterbi
from gridsniff.dsp.g3.phy.header import Header
from gridsniff.dsp.g3.phy.layout import HEADER_BITS, HEADER_COPIES, Carriers, header_symbols
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.phase_steps import step_of
from gridsniff.dsp.stream import Array


@kernel
def _combine(air: Array, places: Array) -> Array:
    llrs = np.zeros(len(places), np.float32)
    for copy in range(places.shape[1]):
        for n in range(len(places)):
            llrs[n] += air[places[n, copy]]
    return llrs


@kernel
def _lay(bits: Array, places: Array, air: Array, size: int, width: int) -> tuple[Array, int, float]:
    """Each step in eighths of a turn; how many soft bits of `air` disagree; and their agreement, in deviations."""
    coded, labels, signs = np.zeros(len(places), np.uint8), np.empty(size, np.uint8), np.zeros(size, np.int8)
    convolutional.encode_into(bits, 0, coded)
    for copy in range(places.shape[1]):
        for n in range(len(places)):
            signs[places[n, copy]] = 1 - 2 * np.int8(coded[n])
    for n in range(size):
        labels[n] = signs[n] < 0
    wrong, along, spread = 0, 0.0, 1e-60
    for n in range(len(air)):
        soft = float(air[n] * np.float32(signs[n]))
        wrong, along, spread = wrong + (soft < 0), along + soft, spread + soft * soft
    steps = np.empty(size // width, np.uint8)
    for n in range(len(steps)):
        steps[n] = step_of(labels, n * width, width)
    return steps, wrong, along / np.sqrt(spread)


@dataclass(frozen=True)
class Section:
    shape: tuple[int, int, int]  # of the air
    places: Array  # (coded bit, copy): where it goes in the flattened air
    used_bits: int  # before coding, with the flushing zeros
    carries: Array  # (symbol, carrier): whether it has data, and not a pilot or filler

    def combined(self, air: Array) -> Array:
        return _combine(air.ravel(), self.places)

    def decide(self, air: Array) -> Array:
        return viterbi.decode(self.combined(air)[: 2 * self.used_bits])

    def steps(self, bits: Array, air: Array | None = None) -> tuple[Array, int, float]:
        soft = np.zeros(0, np.float32) if air is None else air.ravel()
        steps, wrong, agreement = _lay(bits, self.places, soft, self.carries.size * self.shape[2], self.shape[2])
        return steps.reshape(self.carries.shape), wrong, agreement


def _coprimes(count: int) -> list[int]:
    return [*(number for number in range(3, min(count, 40)) if gcd(number, count) == 1), 1, 1][:2]


def _interleave(m: int, n: int, may_swap: bool) -> Array:
    """Where each bit of m columns and n rows goes."""
    (mi, mj), (nj, ni) = _coprimes(m), _coprimes(n)
    if may_swap and (mi + ni % n * mj) % m == 0:
        ni, nj = nj, ni
    j, i = np.divmod(np.arange(m * n), m)
    row = (j * nj + i * ni) % n
    places: Array = row * m + (i * mi + row * mj) % m
    return places


def _section(carries: Array, bits: int, copies: int, used_bits: int, interleaver: str) -> Section:
    symbols, m = len(carries), int(carries[0].sum())
    if interleaver == "old":
        cell, bit = np.tile(_interleave(m, symbols, False), bits), np.repeat(np.arange(bits), m * symbols)
    elif interleaver == "column":
        row, column = np.divmod(_interleave(m, symbols * bits, True), m)
        cell, bit = row // bits * m + column, row % bits
    else:
        cell, bit = np.divmod(_interleave(m, symbols * bits, True), bits)
    places = np.flatnonzero(carries)[cell] * bits + bits - 1 - bit  # the first bit is the rightmost
    places = places[: len(places) - len(places) % copies].reshape(-1, copies).astype(np.uint32)
    return Section((symbols, carries.shape[1], bits), places, used_bits, carries)


@lru_cache(maxsize=32)
def header_section(carriers: Carriers, interleaver: str) -> Section:
    return _section(
        np.ones((header_symbols(carriers), len(carriers)), np.bool_), 1, HEADER_COPIES, HEADER_BITS, interleaver
    )


def payload_section(header: Header, carriers: Carriers, interleaver: str) -> Section:
    return _payload_section(Header(header.fields & 0xFF3F8), carriers, interleaver)


@lru_cache(maxsize=128)
def _payload_section(header: Header, carriers: Carriers, interleaver: str) -> Section:
    mapped, carries = np.array(header.mapped(carriers)), np.zeros((header.symbols, len(carriers)), np.bool_)
    carries[:, mapped] = True
    symbol, pilot = np.ogrid[: header.symbols, : header.pilots(carriers)]
    carries[symbol, mapped[(6 + 12 * pilot + 2 * symbol) % len(mapped)]] = False
    return _section(
        carries, header.scheme.bits, header.scheme.copies, 8 * header.block_bytes(carriers) + 6, interleaver
    )
