"""The frame control header.

data:       PDC 8, MOD 2, FL 6, reserved 2, tone map 6, coherent 1, DT 3, CRC 5, six zeros
ACK, NACK:  the FCS's low byte 8, more segments 1, reserved 7, the FCS's high byte 8, reserved 1, DT 3, CRC 5, zeros
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.coding.crc import remainder
from gridsniff.dsp.coding.pn import pn127
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.g3.phy.params import ALL_CARRIERS, HEADER_BITS, SCHEMES, Carriers, Scheme
from gridsniff.dsp.line.result import Failure
from gridsniff.dsp.stream import Array

DELIMITERS = ("no_reply", "reply_wanted", "ack", "nack")
ALL_GROUPS = 63
_BY_CODE = list(SCHEMES.values())
_PN = int("".join(map(str, pn127(33))), 2)
_PILOT_SPACING = 12
_CRC5 = [[remainder(bits << 7 * number + 5, 0b100101) for bits in range(128)] for number in range(4)]  # by seven bits


@lru_cache(maxsize=256)
def _mapped(carriers: Carriers, tone_map: int) -> Carriers:
    return tuple(place for place, carrier in enumerate(carriers) if tone_map >> carrier // 6 & 1)


class Header(NamedTuple):
    fields: int  # the 28 bits

    @classmethod
    def for_reply(cls, fcs: bytes, positive: bool = True) -> "Header":
        return cls(fcs[0] << 20 | fcs[1] << 4 | (2 if positive else 3))

    @classmethod
    def for_data(
        cls,
        size: int,
        scheme: Scheme,
        tone_map: int = ALL_GROUPS,
        coherent: bool = False,
        reply: bool = False,
        carriers: Carriers = ALL_CARRIERS,
    ) -> "Header":
        """The shortest that holds `size` bytes."""
        for length in range(1, 64):
            header = cls(scheme.code << 18 | length << 12 | tone_map << 4 | coherent << 3 | reply)
            if size + scheme.parity <= header.block_bytes(carriers) <= 255:
                return header
        raise InputError(f"no {scheme.name} frame with this tone map holds {size} bytes; make it shorter")

    @property
    def delimiter(self) -> str:
        return DELIMITERS[self.fields & 3]

    @property
    def is_reply(self) -> bool:
        return bool(self.fields & 2)

    @property
    def answers(self) -> bytes:
        return bytes((self.fields >> 20, self.fields >> 4 & 255))

    @property
    def pdc(self) -> int:
        """Of a data frame: the time since its sender's zero crossing, in 256ths of a mains period."""
        return self.fields >> 20

    def with_pdc(self, pdc: int) -> "Header":
        return self if self.is_reply else Header(self.fields & 0xFFFFF | pdc << 20)

    @property
    def wants_more(self) -> bool:
        return bool(self.fields >> 19 & 1)

    @property
    def scheme(self) -> Scheme:
        return _BY_CODE[self.fields >> 18 & 3]

    @property
    def symbols(self) -> int:
        return 0 if self.is_reply else 4 * (self.fields >> 12 & 63)

    @property
    def tone_map(self) -> int:
        return self.fields >> 4 & 63

    @property
    def coherent(self) -> bool:
        return bool(self.fields & 8) and not self.is_reply

    @property
    def symbols_after(self) -> int:
        return self.symbols + 2 * self.coherent

    def mapped(self, carriers: Carriers) -> Carriers:
        """The places, among the unmasked carriers, of those that the tone map has on."""
        return _mapped(carriers, self.tone_map)

    def pilots(self, carriers: Carriers) -> int:
        return -(-len(self.mapped(carriers)) // _PILOT_SPACING) * self.coherent

    def block_bytes(self, carriers: Carriers) -> int:
        """With the parity."""
        scheme, width = self.scheme, len(self.mapped(carriers)) - self.pilots(carriers)
        return (self.symbols * width * scheme.bits // (2 * scheme.copies) - 6) // 8


def _check(fields: int) -> int:
    check, fields = 31, fields ^ 31 << 23
    for number, remainders in enumerate(_CRC5):
        check ^= remainders[fields >> 7 * number & 127]
    return (check & 15) << 1 | check >> 4


def pack(header: Header, scramble: str) -> Array:
    whole = ((header.fields << 5 | _check(header.fields)) ^ (_PN if scramble == "on" else 0)) << 7
    return np.unpackbits(np.frombuffer(whole.to_bytes(5), np.uint8))[:HEADER_BITS]


def unpack(bits: Array, scramble: str, carriers: Carriers) -> Header | Failure:
    """The header, or the reason why these bits are none."""
    fields, check = divmod((int.from_bytes(np.packbits(bits).tobytes()) >> 7) ^ (_PN if scramble == "on" else 0), 32)
    header = Header(fields)
    if check != _check(fields) or fields & 4:
        return Failure.HEADER_CRC
    return (
        header if header.is_reply or header.scheme.parity < header.block_bytes(carriers) <= 255 else Failure.BAD_LENGTH
    )
