"""The centre segment's shape.

A frame is 204 symbols. A symbol has 108, 216 or 432 carriers by mode: a scattered pilot on every twelfth, moving on
by three each symbol; a few for TMCC and AC; and data on the rest.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property

import numpy as np

from gridsniff.dsp.coding.pn import lfsr
from gridsniff.dsp.isdbt import tables
from gridsniff.dsp.stream import Array

RATE_HZ = 64e6 / 63
BAND_HZ = 3e6 / 7
FRAME_SYMBOLS = 204
MODES = (1, 2, 3)
GUARDS = (4, 8, 16, 32)  # the symbol's useful part over its guard
PILOT_GAIN = 4 / 3
PACKET_BYTES, UNIT_BYTES, SYNC_BYTE = 188, 204, 0x47
MODULATIONS = ("dqpsk", "qpsk", "16qam", "64qam")
# Which of X1 Y1 X2 Y2 ... are sent.
PUNCTURING = {"1/2": "11", "2/3": "1101", "3/4": "110110", "5/6": "1101100110", "7/8": "11010101100110"}


@dataclass(frozen=True)
class Geometry:
    mode: int
    guard_ratio: int

    @property
    def fft_size(self) -> int:
        return 128 << self.mode

    @property
    def guard(self) -> int:
        return self.fft_size // self.guard_ratio

    @property
    def symbol(self) -> int:
        return self.fft_size + self.guard

    @property
    def carriers(self) -> int:
        return 54 << self.mode

    @property
    def width(self) -> int:
        """Of a symbol in the receiver's arrays: its carriers, and zeros up to a whole vector."""
        return self.carriers + -self.carriers % 16

    @property
    def data_carriers(self) -> int:
        return 48 << self.mode

    @cached_property
    def offsets(self) -> Array:
        """Each carrier's distance from the centre; also its index into an FFT."""
        return np.arange(self.carriers) - self.carriers // 2

    @cached_property
    def pilots(self) -> Array:
        """The value that a pilot on each carrier would have."""
        first = tables.FIRST_CARRIER[self.mode]
        return (PILOT_GAIN * (1 - 2.0 * _pilot_sequence()[first : first + self.carriers])).astype(np.float32)

    @property
    def signalling(self) -> list[int]:
        return tables.TMCC_CARRIERS[self.mode] + tables.AC_CARRIERS[self.mode]

    @cached_property
    def data_places(self) -> Array:
        """By symbol number mod 4, the carrier on which each data value lies."""
        order = np.array(tables.RANDOMIZER[self.mode].split(), np.int64)
        everything = np.arange(self.carriers)
        return np.array(
            [np.setdiff1d(everything, [*everything[3 * n :: 12], *self.signalling])[order] for n in range(4)]
        )


def interleave_lengths(mode: int) -> list[int]:
    return [length >> (mode - 1) for length in (0, 4, 8, 16)]


@cache
def _pilot_sequence() -> Array:
    return np.concatenate((np.ones(11, np.uint8), lfsr([1] * 11, (11, 9), 3100)))


@dataclass(frozen=True)
class Layer:
    modulation: str
    code_rate: str
    interleave: int | None  # I; None for a reserved code
    segments: int = 1

    @property
    def bits(self) -> int:
        return {"16qam": 4, "64qam": 6}.get(self.modulation, 2)

    def frame_packets(self, geometry: Geometry) -> int:
        return int(geometry.data_carriers * self.bits * Fraction(self.code_rate) / 8)

    def time_delays(self, geometry: Geometry) -> Array:
        """The transmitter's, in symbols, for each bit of a symbol."""
        return np.repeat((self.interleave or 0) * (5 * np.arange(geometry.data_carriers) % 96), self.bits)

    @property
    def bit_delays(self) -> Array:
        """The transmitter's, in carriers."""
        return np.arange(self.bits) * 120 // (self.bits - 1)

    @property
    def kept(self) -> Array:
        return np.array([flag == "1" for flag in PUNCTURING[self.code_rate]])


@cache
def dispersal(packets: int) -> Array:
    """What is added to each unit of a frame. A unit ends with the next packet's sync byte, which is left alone."""
    seed = [int(bit) for bit in reversed("100101010000000")]
    units = np.packbits(lfsr(seed, (15, 14), 8 * UNIT_BYTES * packets)).reshape(packets, UNIT_BYTES)
    units[:, -1] = 0
    return units
