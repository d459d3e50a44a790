"""The shapes of PRIME's frames, at the 62.5 kS/s complex baseband that the receiver works in.

    A:   | chirp 128 | header: 2 symbols | payload: 0 to 63 symbols |      a symbol: guard 12, FFT 128
    B:   | 4 chirps, the last negated | header: 4 symbols | payload: 1 to 252 symbols |
    BC:  | type A's chirp and header, which only reserve the line | a type B frame |

Each symbol has 97 carriers. Each differential symbol is the change of phase from one carrier to the next.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

RATE_HZ = 62_500.0
PASS_HZ = 24_500.0  # either side
FFT_SIZE = 128
GUARD = 12
SYMBOL = FFT_SIZE + GUARD
CHIRP = 128
CARRIERS = 97
DIFFERENTIALS = CARRIERS - 1
HEADER_SYMBOLS = 2
MAX_SYMBOLS = 63
HEADER_PDU_BYTES = 7
SPACING_HZ = RATE_HZ / FFT_SIZE
BAND_HZ = CARRIERS * SPACING_HZ

# Each carrier's distance from the middle one; also its index into an FFT.
OFFSETS = np.arange(CARRIERS) - CARRIERS // 2


class FrameType(NamedTuple):
    name: str
    chirps: int
    header_symbols: int
    max_symbols: int
    header_bits: int

    def length(self, payload_symbols: int) -> int:
        return self.chirps * CHIRP + (self.header_symbols + payload_symbols) * SYMBOL


TYPE_A, TYPE_B = FrameType("A", 1, HEADER_SYMBOLS, MAX_SYMBOLS, 84), FrameType("B", 4, 4, 252, 42)
FRAME_TYPES = {"A": TYPE_A, "B": TYPE_B, "BC": TYPE_B}
BC_LEAD = TYPE_A.length(0)
LONGEST_PREAMBLE = TYPE_B.chirps * CHIRP + GUARD
COPIES = 4  # of a type B header and of a robust payload


def frame_length(payload_symbols: int, frame_type: str = "A") -> int:
    return FRAME_TYPES[frame_type].length(payload_symbols) + BC_LEAD * (frame_type == "BC")


@dataclass(frozen=True)
class Scheme:
    name: str
    protocol: int
    bits: int  # in each differential symbol
    coded: bool
    textbook_snr_db: float  # where plain differential detection loses a tenth of 100-byte frames
    copies: int = 1

    @cached_property
    def textbook_snr(self) -> float:
        return 10 ** (self.textbook_snr_db / 10)

    @cached_property
    def symbol_bytes(self) -> int:
        """In one symbol and its copies."""
        return DIFFERENTIALS * self.bits // (16 if self.coded else 8)

    @property
    def max_pdu_bytes(self) -> int:
        return HEADER_PDU_BYTES + MAX_SYMBOLS * self.symbol_bytes - self.coded

    def most_bytes(self, frame_type: str) -> int:
        if frame_type == "A":
            return self.max_pdu_bytes
        return TYPE_B.max_symbols // self.copies * self.symbol_bytes - self.coded


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("dbpsk", 0, 1, False, 9.1),
        Scheme("dqpsk", 1, 2, False, 13.5),
        Scheme("d8psk", 2, 3, False, 19.1),
        Scheme("dbpsk_cc", 4, 1, True, 3.1),
        Scheme("dqpsk_cc", 5, 2, True, 5.7),
        Scheme("d8psk_cc", 6, 3, True, 9.5),
    )
}
ROBUST_SCHEMES = {  # in types B and BC only
    scheme.name: scheme
    for scheme in (Scheme("dbpsk_robust", 12, 1, True, -1.5, COPIES), Scheme("dqpsk_robust", 13, 2, True, 0.9, COPIES))
}
ALL_SCHEMES = SCHEMES | ROBUST_SCHEMES
BY_PROTOCOL = {scheme.protocol: scheme for scheme in ALL_SCHEMES.values()}
