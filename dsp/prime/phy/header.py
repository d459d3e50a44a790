"""The PHY headers, and the search for the conventions with which one passes its CRC.

A, 84 bits:  PROTOCOL 4, LEN 6, PAD_LEN 6, MAC_H 54, CRC 8, six zeros
B, 42 bits:  PROTOCOL 4, LEN 8, PAD_LEN 9, zeros 3, CRC 12, six zeros
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.coding.crc import crc8, remainder
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.line.result import Failure
from gridsniff.dsp.prime.conventions import CHOICES, Conventions
from gridsniff.dsp.prime.phy import fec
from gridsniff.dsp.prime.phy.params import (
    BY_PROTOCOL,
    COPIES,
    FRAME_TYPES,
    HEADER_PDU_BYTES,
    SCHEMES,
    TYPE_A,
    TYPE_B,
    FrameType,
    Scheme,
)
from gridsniff.dsp.stream import Array

BC_MARKER = bytes.fromhex("1a7a2bcbcfabaa")  # in MAC_H: a type B frame follows
_WIDTHS = {"A": (70, 8), "B": (24, 12)}  # of the fields, and of their check
_FLUSH = 6
_DIGITS = bytes.maketrans(b"\0\1", b"01")
_CRC12 = 0x180F


class Header(NamedTuple):
    scheme: Scheme
    symbols: int
    pad_bytes: int
    pdu_start: bytes  # empty in type B
    phy_type: FrameType = TYPE_A

    @classmethod
    def for_pdu(cls, pdu: bytes, scheme: Scheme, frame_type: str = "A") -> "Header":
        phy_type = FRAME_TYPES[frame_type]
        start = HEADER_PDU_BYTES if phy_type is TYPE_A else 0
        if phy_type is TYPE_A and scheme.copies > 1:
            raise InputError(f"a type A frame cannot be {scheme.name}; make it type B or BC")
        if not max(start, 1) <= len(pdu) <= (most := scheme.most_bytes(frame_type)):
            raise InputError(f"a {scheme.name} frame holds {max(start, 1)} to {most} bytes, not {len(pdu)}")
        if start and pdu[0] >> 6:
            raise InputError("PRIME does not send a PDU's top two bits: make the first byte less than 0x40")
        needed = len(pdu) - start
        needed += scheme.coded and needed > 0
        blocks = -(-needed // scheme.symbol_bytes)
        return cls(scheme, blocks * scheme.copies, blocks * scheme.symbol_bytes - needed, pdu[:start], phy_type)

    @classmethod
    def before(cls, type_b: "Header") -> "Header":
        """What makes a type B frame a BC. Its LEN has six bits, so it cannot reserve the line for a long one."""
        return cls(SCHEMES["dbpsk_cc"], min(type_b.symbols + 8, TYPE_A.max_symbols), 4, BC_MARKER)

    def payload_chain(self, conventions: Conventions) -> fec.CodingChain:
        return fec.payload_chain(self.scheme, self.symbols, self.pad_bytes, self.phy_type, conventions)

    @property
    def payload_bytes(self) -> int:
        """Without the code's flushing byte and the padding."""
        scheme = self.scheme
        return (
            self.symbols // scheme.copies * scheme.symbol_bytes - self.pad_bytes - (scheme.coded and self.symbols > 0)
        )


def _check(fields: int, phy_type: FrameType, variant: str) -> int:
    field_bits, width = _WIDTHS[phy_type.name]
    ones = (1 << width) - 1
    if variant == "from_ones":
        fields ^= ones << field_bits - width
    check = crc8(fields.to_bytes(9)) if phy_type is TYPE_A else remainder(fields << width, _CRC12)
    if variant == "lsb_first":
        return int(f"{check:0{width}b}"[::-1], 2)
    return check ^ ones if variant == "inverted" else check


def _split(bits: Array, phy_type: FrameType) -> tuple[int, int]:
    whole = int(bits.tobytes().translate(_DIGITS), 2) >> _FLUSH
    return divmod(whole, 1 << _WIDTHS[phy_type.name][1])


def pack(header: Header, conventions: Conventions) -> Array:
    phy_type, protocol = header.phy_type, header.scheme.protocol
    if phy_type is TYPE_A:
        fields = protocol << 66 | header.symbols << 60 | header.pad_bytes << 54 | int.from_bytes(header.pdu_start)
    else:
        fields = protocol << 20 | header.symbols << 12 | header.pad_bytes << 3
    whole = (fields << _WIDTHS[phy_type.name][1] | _check(fields, phy_type, conventions.header_crc)) << _FLUSH
    return np.unpackbits(np.frombuffer(whole.to_bytes(11), np.uint8))[-phy_type.header_bits :]


def passing_checks(bits: Array, phy_type: FrameType) -> list[str]:
    """The values of `header_crc` with which these bits pass."""
    fields, check = _split(bits, phy_type)
    return [variant for variant in CHOICES["header_crc"] if _check(fields, phy_type, variant) == check]


def unpack(bits: Array, conventions: Conventions, phy_type: FrameType = TYPE_A) -> Header | Failure:
    """The header, or the reason why these bits are none."""
    fields, check = _split(bits, phy_type)
    if check != _check(fields, phy_type, conventions.header_crc):
        return Failure.HEADER_CRC
    if phy_type is TYPE_A:
        start = (fields & (1 << 54) - 1).to_bytes(HEADER_PDU_BYTES)
        if start == BC_MARKER:
            return Failure.TYPE_BC
        protocol, symbols, pad_bytes = fields >> 66, fields >> 60 & 63, fields >> 54 & 63
    else:
        start, protocol, symbols, pad_bytes = b"", fields >> 20, fields >> 12 & 255, fields >> 3 & 511
    scheme = BY_PROTOCOL.get(protocol)
    if scheme is None or (phy_type is TYPE_A and scheme.copies > 1):
        return Failure.UNKNOWN_SCHEME
    header = Header(scheme, symbols, pad_bytes, start, phy_type)
    fits = (
        header.payload_bytes >= (phy_type is TYPE_B) and symbols <= phy_type.max_symbols and not symbols % scheme.copies
    )
    return header if fits else Failure.BAD_LENGTH


_LAYOUT_NAMES = {"A": ("interleaver",), "B": ("interleaver", "repeat", "scramble", "shift")}
_MOST_LAYOUTS = 8


@lru_cache(maxsize=4)
def _layouts(phy_type: FrameType, values: tuple[tuple[str, ...], ...]) -> tuple[list[Conventions], Array, Array]:
    """Each way of laying the header out, with its permutation and its scrambler's signs: (layout, coded bit)."""
    layouts = [Conventions(**dict(zip(_LAYOUT_NAMES[phy_type.name], one, strict=True))) for one in product(*values)]
    chains = [fec.header_chain(layout, phy_type) for layout in layouts]
    signs = 1 - 2 * np.array([one.scrambler for one in chains], np.int8)
    return layouts, np.array([one.permutation for one in chains]), signs


def _likely_layouts(phy_type: FrameType, channel_llrs: Array, adoption: Adoption[Conventions]) -> list[Conventions]:
    """Type B's four copies agree only under the right repetition, which rules out most layouts with no decoding."""
    values = tuple(tuple(adoption.open_values(name)) for name in _LAYOUT_NAMES[phy_type.name])
    layouts, permutation, signs = _layouts(phy_type, values)
    if phy_type is TYPE_A:
        return layouts
    agreement = np.abs((channel_llrs.ravel()[permutation] * signs).reshape(len(layouts), COPIES, -1).sum(axis=1)).sum(
        axis=1
    )
    ranked = np.argsort(-agreement, kind="stable")[:_MOST_LAYOUTS]
    return [layouts[n] for n in ranked if agreement[n] > 0.85 * agreement[ranked[0]]]


def alternatives(
    phy_type: FrameType, sweep: str, channel_llrs: Array, adoption: Adoption[Conventions]
) -> Iterator[Conventions]:
    """The conventions with which a header passes its check, the likeliest first.

    The pilots play no part in a differential reading, so they are settled later.
    """
    settled = {"b_chirp" if phy_type is TYPE_B else "chirp": sweep, "pilot_pn": adoption.open_values("pilot_pn")[0]}
    for layout, code_order in product(
        _likely_layouts(phy_type, channel_llrs, adoption), adoption.open_values("code_order")
    ):
        conventions = replace(layout, code_order=code_order)
        chain = fec.header_chain(conventions, phy_type)
        for variant in passing_checks(chain.read(channel_llrs)[0], phy_type):
            if variant in adoption.open_values("header_crc"):
                yield replace(conventions, header_crc=variant, **settled)
