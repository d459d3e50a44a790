"""How the bits of a header or a payload lie on its symbols: code, scrambler, interleaver and mapping, both ways.

Bits "on air" have the shape (symbol, phase step, bit). A header's steps onto a pilot carry nothing.
Coded bits and their LLRs are flat: all of the first copy, then all of the next, if there are copies.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from gridsniff.dsp.coding import convolutional, viterbi
from gridsniff.dsp.coding.pn import pn127
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.phase_steps import EIGHTHS
from gridsniff.dsp.prime.conventions import HEADER_PILOT_SPACING, Conventions
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.layout import ALL_SCHEMES, CARRIERS, COPIES, STEPS, TYPE_A, Form
from gridsniff.dsp.stream import Array

HEADER_PILOTS = np.arange(0, CARRIERS, HEADER_PILOT_SPACING)
HEADER_DATA_STEPS = np.setdiff1d(np.arange(STEPS), HEADER_PILOTS - 1)


@kernel
def _gather(air: Array, places: Array, scrambler: Array) -> Array:
    llrs = np.empty(len(places), np.float32)
    for n in range(len(places)):
        llrs[n] = air[places[n]] * np.float32(1 - 2 * np.int8(scrambler[n]))
    return llrs


@kernel
def _steps(coded: Array, places: Array, scrambler: Array, symbols: int, bits: int) -> Array:
    air, steps = np.zeros(symbols * STEPS * bits, np.uint8), np.empty(symbols * STEPS, np.uint8)
    for n in range(len(places)):
        air[places[n]] = coded[n] ^ scrambler[n]
    for n in range(len(steps)):
        binary = step = 0
        for bit in range(bits):
            binary ^= 1 if air[n * bits + bit] else 0  # undoes the Gray code
            step |= binary << (2 - bit)
        steps[n] = step
    return steps.reshape(symbols, STEPS)


@kernel
def _phases(steps: Array, pilots: Array, spacing: int) -> Array:
    """Each carrier's phase in eighths of a turn, counted on from the pilot before it."""
    phases = np.empty((len(steps), CARRIERS), np.uint8)
    for symbol in range(len(steps)):
        for pilot, first in enumerate(range(0, CARRIERS, spacing)):
            phases[symbol, first] = phase = np.int64(pilots[symbol, pilot])
            for k in range(first + 1, min(first + spacing, CARRIERS)):
                phases[symbol, k] = phase = (phase + steps[symbol, k - 1]) & 7
    return phases


@kernel
def _encode(bits: Array, count: int, copies: int, has_code: bool) -> Array:
    coded, size = np.zeros(count, np.uint8), count // copies
    if has_code:
        convolutional.encode_into(bits, 0, coded[:size])
    else:
        for n in range(len(bits)):
            coded[n] = bits[n]
    for n in range(size, count):
        coded[n] = coded[n - size]
    return coded


@kernel
def _header_points(coded: Array, places: Array, scrambler: Array, pilots: Array) -> Array:
    points = np.empty((len(pilots), CARRIERS), np.complex64)
    phases = _phases(_steps(coded, places, scrambler, len(pilots), 1), pilots, HEADER_PILOT_SPACING)
    for symbol in range(len(pilots)):
        for k in range(CARRIERS):
            points[symbol, k] = EIGHTHS[phases[symbol, k]]
    return points


@dataclass(frozen=True)
class Section:
    symbols: int
    bits: int  # on each step
    coded: bool
    used_bits: int  # before coding, with the flushing zeros but without the padding
    places: Array  # where each coded bit goes in the flattened air
    scrambler: Array  # the bit that is added to each coded bit
    copies: int = 1

    @property
    def used_coded_bits(self) -> int:
        return self.used_bits * (1 + self.coded)

    def encode(self, bits: Array) -> Array:
        """Pad, apply the code if there is one, and repeat."""
        return _encode(bits, len(self.places), self.copies, self.coded)

    def steps(self, coded: Array) -> Array:
        """The phase steps that carry these coded bits, in eighths of a turn."""
        return _steps(coded, self.places, self.scrambler, self.symbols, self.bits)

    def header_points(self, coded: Array, pilots: Array) -> Array:
        """The points that a header of these coded bits was sent as."""
        return _header_points(coded, self.places, self.scrambler, pilots)

    def combined(self, llrs: Array) -> Array:
        return llrs if self.copies == 1 else llrs.reshape(self.copies, -1).sum(axis=0)

    def to_air(self, values: Array) -> Array:
        air = np.zeros(self.symbols * STEPS * self.bits, values.dtype)
        air[self.places] = values
        return air.reshape(self.symbols, STEPS, self.bits)

    def air_bits(self, bits: Array) -> Array:
        return self.to_air(self.encode(bits) ^ self.scrambler)

    def descramble(self, llrs: Array) -> Array:
        """Its own inverse."""
        result: Array = llrs * (1 - 2 * self.scrambler.view(np.int8))
        return result

    def from_air(self, llrs: Array) -> Array:
        return _gather(llrs.ravel(), self.places, self.scrambler)

    def decide(self, llrs: Array) -> Array:
        """The used bits, from LLRs in coded order."""
        used = self.combined(llrs)[: self.used_coded_bits]
        return viterbi.decode(used) if self.coded else (used < 0).view(np.uint8)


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
    rotation, symbol = copy * int(conventions.shift) * bits, block * copies + copy
    if conventions.repeat == "before_interleaver":
        between = (bit + rotation) % width
        slot, pn_between = moves[between], symbol * width + between
    else:
        slot, pn_between = (moves[bit] + rotation) % width, block * width + moves[bit]
    pn_places = pn_between if copies > 1 and conventions.scramble == "after_repeat" else block * width + bit
    places = symbol * STEPS * bits + slots[slot]
    scrambler = np.broadcast_to(pn127(127)[(pn_start + pn_places) % 127], places.shape)
    order = slice(None, None, -1 if groups and conventions.code_order == "133_171" else 1)
    places, scrambler = (
        values.reshape(copies, -1, 2)[..., order].reshape(copies, -1) for values in (places, scrambler)
    )
    return places.astype(np.uint32), np.array(scrambler)


@lru_cache(maxsize=512)
def header_section(conventions: Conventions, form: Form = TYPE_A) -> Section:
    copies = 1 if form is TYPE_A else COPIES
    places, scrambler = _lay_out(HEADER_DATA_STEPS, 1, 7, form.header_symbols // copies, copies, 0, conventions)
    return Section(form.header_symbols, 1, True, phy_header.bit_count(form), places.ravel(), scrambler.ravel(), copies)


@lru_cache(maxsize=24)
def _longest_payload(name: str, form: Form, conventions: Conventions) -> tuple[Array, Array]:
    scheme, pn_start = ALL_SCHEMES[name], 2 * phy_header.bit_count(form)
    if form is not TYPE_A and (conventions.repeat, conventions.scramble) == ("before_interleaver", "after_repeat"):
        pn_start *= COPIES
    groups, blocks = scheme.coded * (8 if scheme.bits == 1 else 16), form.max_symbols // scheme.copies
    return _lay_out(np.arange(STEPS * scheme.bits), scheme.bits, groups, blocks, scheme.copies, pn_start, conventions)


def payload_section(header: phy_header.Header, conventions: Conventions) -> Section:
    return _payload_section(header.scheme.name, header.symbols, header.pad_bytes, header.form, conventions)


@lru_cache(maxsize=32)
def _payload_section(name: str, symbols: int, pad_bytes: int, form: Form, conventions: Conventions) -> Section:
    scheme = ALL_SCHEMES[name]
    blocks, (places, scrambler) = symbols // scheme.copies, _longest_payload(name, form, conventions)
    count, used_bits = blocks * STEPS * scheme.bits, 8 * (blocks * scheme.symbol_bytes - pad_bytes)
    places, scrambler = places[:, :count].ravel(), scrambler[:, :count].ravel()
    return Section(symbols, scheme.bits, scheme.coded, used_bits, places, scrambler, scheme.copies)


@cache
def pilot_phases(pilot_pn: str, form: Form) -> tuple[Array, Array]:
    """In eighths of a turn: the header's pilots by symbol, and the pilot of each payload symbol."""
    symbols, count = form.header_symbols, len(HEADER_PILOTS)
    if pilot_pn == "restarting":
        return np.tile(4 * pn127(count), (symbols, 1)), np.repeat(4 * pn127(1), form.max_symbols)
    phases = 4 * pn127(symbols * count + form.max_symbols)
    return phases[: symbols * count].reshape(symbols, count), phases[symbols * count :]


def header_phases(steps: Array, conventions: Conventions, form: Form) -> Array:
    return _phases(steps, pilot_phases(conventions.pilot_pn, form)[0], HEADER_PILOT_SPACING)


def payload_phases(steps: Array, conventions: Conventions, form: Form) -> Array:
    return _phases(steps, pilot_phases(conventions.pilot_pn, form)[1].reshape(-1, 1), CARRIERS)
