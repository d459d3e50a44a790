"""How the bits of a header or a payload lie on its symbols: code, scrambler, interleaver and mapping, both ways.

Bits "on air" have the shape (symbol, phase step, bit). A header's steps onto a pilot carry nothing.
Coded bits and their LLRs are flat: all of the first copy, then all of the next, if there are copies.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.coding import convolutional, viterbi
from gridsniff.dsp.coding.pn import pn127
from gridsniff.dsp.jit import kernel, shared_kernel
from gridsniff.dsp.line.phase_steps import EIGHTHS, step_of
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
def _scatter(llrs: Array, places: Array, scrambler: Array, size: int) -> Array:
    air = np.zeros(size, np.float32)
    for n in range(len(places)):
        air[places[n]] = llrs[n] * np.float32(1 - 2 * np.int8(scrambler[n]))
    return air


@kernel
def _steps(coded: Array, places: Array, scrambler: Array, symbols: int, bits: int) -> Array:
    """`coded` is one copy."""
    air, steps = np.zeros(symbols * STEPS * bits, np.uint8), np.empty((symbols, STEPS), np.uint8)
    for start in range(0, len(places), max(1, len(coded))):
        for n in range(len(coded)):
            air[places[np.uint64(start + n)]] = coded[n] ^ scrambler[np.uint64(start + n)]
    for symbol in range(symbols):
        if bits == 1:  # as in every header; this loop vectorises
            for k in range(STEPS):
                steps[symbol, k] = air[np.uint64(symbol * STEPS + k)] << 2
        else:
            for k in range(STEPS):
                steps[symbol, k] = step_of(air, (symbol * STEPS + k) * bits, bits)
    return steps


@kernel
def _encode(bits: Array, size: int, has_code: bool) -> Array:
    coded = np.zeros(size, np.uint8)
    if has_code:
        convolutional.encode_into(bits, 0, coded)
    else:
        for n in range(len(bits)):
            coded[n] = bits[n]
    return coded


@shared_kernel
def read_bits(
    air: Array,
    bits: Array,
    places: Array,
    scrambler: Array,
    copies: int,
    has_code: bool,
    used: int,
    symbols: int,
    width: int,
) -> tuple[Array, Array, int]:
    """A Reading. It decides the bits unless some are given."""
    llrs, size, wrong = _gather(air, places, scrambler), max(1, len(places) // copies), 0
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
    return bits, _steps(coded, places, scrambler, symbols, width), wrong


@shared_kernel
def points_of(steps: Array, pilots: Array) -> Array:
    points, phase = np.empty((len(steps), CARRIERS), np.complex64), 0
    for symbol in range(len(steps)):
        for k in range(CARRIERS):
            is_pilot = k % HEADER_PILOT_SPACING == 0
            phase = pilots[symbol, k // HEADER_PILOT_SPACING] if is_pilot else phase + steps[symbol, k - 1]
            points[symbol, k] = EIGHTHS[phase & 7]
    return points


UNDECIDED = np.zeros(0, np.uint8)


# The used bits; the steps that carry them, in eighths of a turn; and how many coded bits were heard otherwise.
Reading = tuple[Array, Array, int]


class Section(NamedTuple):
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
        return np.tile(_encode(bits, len(self.places) // self.copies, self.coded), self.copies)

    def steps(self, coded: Array) -> Array:
        """The phase steps that carry these coded bits, in eighths of a turn."""
        return _steps(coded, self.places, self.scrambler, self.symbols, self.bits)

    def combined(self, llrs: Array) -> Array:
        return llrs if self.copies == 1 else llrs.reshape(self.copies, -1).sum(axis=0)

    def air_bits(self, bits: Array) -> Array:
        air = np.zeros(self.symbols * STEPS * self.bits, np.uint8)
        air[self.places] = self.encode(bits) ^ self.scrambler
        return air.reshape(self.symbols, STEPS, self.bits)

    def llrs_to_air(self, llrs: Array) -> Array:
        return _scatter(llrs, self.places, self.scrambler, self.symbols * STEPS * self.bits).reshape(
            -1, STEPS, self.bits
        )

    def from_air(self, llrs: Array) -> Array:
        return _gather(llrs.ravel(), self.places, self.scrambler)

    def read(self, air: Array, bits: Array | None = None) -> Reading:
        """Decides the bits from their LLRs on air, or holds those that are given against them."""
        given = UNDECIDED if bits is None else bits
        symbols, width, has_code, used, places, scrambler, copies = self
        return read_bits(air.ravel(), given, places, scrambler, copies, has_code, used, symbols, width)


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
def longest_payload(name: str, form: Form, conventions: Conventions) -> tuple[Array, Array]:
    scheme, pn_start = ALL_SCHEMES[name], 2 * phy_header.bit_count(form)
    if form is not TYPE_A and (conventions.repeat, conventions.scramble) == ("before_interleaver", "after_repeat"):
        pn_start *= COPIES
    groups, blocks = scheme.coded * (8 if scheme.bits == 1 else 16), form.max_symbols // scheme.copies
    return _lay_out(np.arange(STEPS * scheme.bits), scheme.bits, groups, blocks, scheme.copies, pn_start, conventions)


def payload_section(header: phy_header.Header, conventions: Conventions) -> Section:
    make = _payload_section if header.scheme.copies > 1 else _shared_section  # that one's arrays are only views
    return make(header.scheme.name, header.symbols, header.pad_bytes, header.form, conventions)


def _payload_section(name: str, symbols: int, pad_bytes: int, form: Form, conventions: Conventions) -> Section:
    scheme = ALL_SCHEMES[name]
    blocks, (places, scrambler) = symbols // scheme.copies, longest_payload(name, form, conventions)
    count, used_bits = blocks * STEPS * scheme.bits, 8 * (blocks * scheme.symbol_bytes - pad_bytes)
    places, scrambler = places[:, :count].ravel(), scrambler[:, :count].ravel()
    return Section(symbols, scheme.bits, scheme.coded, used_bits, places, scrambler, scheme.copies)


_shared_section = lru_cache(maxsize=512)(_payload_section)


@cache
def pilot_phases(pilot_pn: str, form: Form) -> tuple[Array, Array]:
    """In eighths of a turn: the header's pilots by symbol, and the pilot of each payload symbol."""
    symbols, count = form.header_symbols, len(HEADER_PILOTS)
    if pilot_pn == "restarting":
        return np.tile(4 * pn127(count), (symbols, 1)), np.repeat(4 * pn127(1), form.max_symbols)
    phases = 4 * pn127(symbols * count + form.max_symbols)
    return phases[: symbols * count].reshape(symbols, count), phases[symbols * count :]


def _phases(steps: Array, pilots: Array, spacing: int) -> Array:
    """Each carrier's phase in eighths of a turn, counted on from the pilot before it."""
    sums, own_pilot = np.zeros((len(steps), CARRIERS), np.uint8), np.arange(CARRIERS) // spacing
    np.cumsum(steps, axis=1, out=sums[:, 1:])
    phases: Array = (sums - sums[:, spacing * own_pilot] + pilots[: len(steps), own_pilot].astype(np.uint8)) & 7
    return phases


def header_phases(steps: Array, conventions: Conventions, form: Form) -> Array:
    return _phases(steps, pilot_phases(conventions.pilot_pn, form)[0], HEADER_PILOT_SPACING)


def header_points(steps: Array, pilot_pn: str, form: Form) -> Array:
    """The points of `header_phases`."""
    return points_of(steps, pilot_phases(pilot_pn, form)[0])


def payload_phases(steps: Array, conventions: Conventions, form: Form) -> Array:
    return _phases(steps, pilot_phases(conventions.pilot_pn, form)[1].reshape(-1, 1), CARRIERS)
