"""How the bits of a header or a payload lie on its symbols: code, scrambler, interleaver and mapping, both ways.

Bits "on air" have the shape (symbol, phase step, bit). A header's steps onto a pilot carry nothing.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from gridsniff.dsp.coding import convolutional, viterbi
from gridsniff.dsp.coding.pn import pn127
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.conventions import HEADER_PILOT_SPACING, Conventions
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy.layout import CARRIERS, HEADER_SYMBOLS, MAX_SYMBOLS, SCHEMES, STEPS, Scheme
from gridsniff.dsp.stream import Array

HEADER_PILOTS = np.arange(0, CARRIERS, HEADER_PILOT_SPACING)
HEADER_DATA_STEPS = np.setdiff1d(np.arange(STEPS), HEADER_PILOTS - 1)
EIGHTHS = np.exp(2j * np.pi * np.arange(8) / 8).astype(np.complex64)


@cache
def step_labels(bits: int) -> Array:
    """Row m holds the Gray-coded bits of the m-th phase step."""
    steps = np.arange(1 << bits)
    return ((steps ^ steps >> 1)[:, None] >> np.arange(bits - 1, -1, -1) & 1).astype(np.uint8)


@cache
def step_points(bits: int) -> Array:
    return EIGHTHS[:: 8 >> bits].copy()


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
def wrong_bits(llrs: Array, coded: Array) -> int:
    count = 0
    for n in range(len(llrs)):
        count += (llrs[n] < 0) != (coded[n] != 0)
    return count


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
def _encode(bits: Array, count: int, has_code: bool) -> Array:
    coded = np.zeros(count, np.uint8)
    if has_code:
        convolutional.encode_into(bits, 0, coded)
    else:
        for n in range(len(bits)):
            coded[n] = bits[n]
    return coded


@kernel
def _header_points(bits: Array, llrs: Array, places: Array, scrambler: Array, pilots: Array) -> tuple[Array, int]:
    coded, points = _encode(bits, len(places), True), np.empty((HEADER_SYMBOLS, CARRIERS), np.complex64)
    phases = _phases(_steps(coded, places, scrambler, HEADER_SYMBOLS, 1), pilots, HEADER_PILOT_SPACING)
    for symbol in range(HEADER_SYMBOLS):
        for k in range(CARRIERS):
            points[symbol, k] = EIGHTHS[phases[symbol, k]]
    return points, wrong_bits(llrs, coded)


@dataclass(frozen=True)
class Section:
    symbols: int
    bits: int  # on each step
    coded: bool
    used_bits: int  # before coding, with the flushing zeros but without the padding
    places: Array  # where each coded bit goes in the flattened air
    scrambler: Array  # the bit that is added to each coded bit

    @property
    def used_coded_bits(self) -> int:
        return self.used_bits * (1 + self.coded)

    def encode(self, bits: Array) -> Array:
        """Pad, and apply the code if there is one."""
        return _encode(bits, len(self.places), self.coded)

    def steps(self, coded: Array) -> Array:
        """The phase steps that carry these coded bits, in eighths of a turn."""
        return _steps(coded, self.places, self.scrambler, self.symbols, self.bits)

    def header_points(self, bits: Array, llrs: Array, pilots: Array) -> tuple[Array, int]:
        """The points that a header of these bits was sent as, and how many of `llrs` disagree."""
        return _header_points(bits, llrs, self.places, self.scrambler, pilots)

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
        used = llrs[: self.used_coded_bits]
        return viterbi.decode(used) if self.coded else (used < 0).view(np.uint8)


def _places(slots: Array, stride: int, groups: int, symbols: int, conventions: Conventions) -> Array:
    """`slots` are one symbol's data positions; `groups` is the interleaver's s, or 0 for an uncoded part."""
    if groups:
        row, group = np.divmod(np.arange(len(slots)), groups)
        if conventions.interleaver == "reversed":
            group = groups - 1 - group
        slots = slots[len(slots) // groups * group + row]
    places: Array = (stride * np.arange(symbols)[:, None] + slots).ravel()
    return places


def _in_code_order(values: Array, coded: bool, conventions: Conventions) -> Array:
    return values.reshape(-1, 2)[:, ::-1].ravel() if coded and conventions.code_order == "133_171" else values


@cache
def header_section(conventions: Conventions) -> Section:
    places = _places(HEADER_DATA_STEPS, STEPS, 7, HEADER_SYMBOLS, conventions)
    places, scrambler = (_in_code_order(values, True, conventions) for values in (places, pn127(len(places))))
    return Section(HEADER_SYMBOLS, 1, True, phy_header.BITS, places, scrambler)


@cache
def _longest_payload(scheme: Scheme, conventions: Conventions) -> tuple[Array, Array]:
    width = STEPS * scheme.bits
    places = _places(np.arange(width), width, scheme.coded * (8 if scheme.bits == 1 else 16), MAX_SYMBOLS, conventions)
    scrambler = pn127(len(places), start=2 * phy_header.BITS)
    return _in_code_order(places, scheme.coded, conventions), _in_code_order(scrambler, scheme.coded, conventions)


def payload_section(header: phy_header.Header, conventions: Conventions) -> Section:
    return _payload_section(header.scheme.name, header.symbols, header.pad_bytes, conventions)


@lru_cache(maxsize=256)
def _payload_section(name: str, symbols: int, pad_bytes: int, conventions: Conventions) -> Section:
    scheme = SCHEMES[name]
    places, scrambler = _longest_payload(scheme, conventions)
    count = symbols * STEPS * scheme.bits
    used_bits = 8 * (symbols * scheme.symbol_bytes - pad_bytes)
    return Section(symbols, scheme.bits, scheme.coded, used_bits, places[:count], scrambler[:count])


@cache
def pilot_phases(conventions: Conventions) -> tuple[Array, Array]:
    """In eighths of a turn: the header's pilots by symbol, and the pilot of each payload symbol."""
    count = len(HEADER_PILOTS)
    if conventions.pilot_pn == "restarting":
        return np.tile(4 * pn127(count), (HEADER_SYMBOLS, 1)), np.repeat(4 * pn127(1), MAX_SYMBOLS)
    phases = 4 * pn127(HEADER_SYMBOLS * count + MAX_SYMBOLS)
    return phases[: HEADER_SYMBOLS * count].reshape(HEADER_SYMBOLS, count), phases[HEADER_SYMBOLS * count :]


def header_phases(steps: Array, conventions: Conventions) -> Array:
    return _phases(steps, pilot_phases(conventions)[0], HEADER_PILOT_SPACING)


def payload_phases(steps: Array, conventions: Conventions) -> Array:
    return _phases(steps, pilot_phases(conventions)[1].reshape(-1, 1), CARRIERS)
