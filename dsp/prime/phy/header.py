"""The PHY headers.

A, 84 bits:  PROTOCOL 4, LEN 6, PAD_LEN 6, MAC_H 54, CRC 8, six zeros
B, 42 bits:  PROTOCOL 4, LEN 8, PAD_LEN 9, zeros 3, CRC 12, six zeros
"""

from typing import NamedTuple

import numpy as np

from gridsniff.dsp.coding.crc import crc8, remainder
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.prime.conventions import CHOICES, Conventions
from gridsniff.dsp.prime.phy.layout import BY_PROTOCOL, FORMS, HEADER_PDU_BYTES, SCHEMES, TYPE_A, TYPE_B, Form, Scheme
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
    form: Form = TYPE_A

    @classmethod
    def for_pdu(cls, pdu: bytes, scheme: Scheme, frame_type: str = "A") -> "Header":
        form = FORMS[frame_type]
        start = HEADER_PDU_BYTES if form is TYPE_A else 0
        if form is TYPE_A and scheme.copies > 1:
            raise InputError(f"a type A frame cannot be {scheme.name}; make it type B or BC")
        if not max(start, 1) <= len(pdu) <= (most := scheme.most_bytes(frame_type)):
            raise InputError(f"a {scheme.name} frame holds {max(start, 1)} to {most} bytes, not {len(pdu)}")
        if start and pdu[0] >> 6:
            raise InputError("PRIME does not send a PDU's top two bits: make the first byte less than 0x40")
        needed = len(pdu) - start
        needed += scheme.coded and needed > 0
        blocks = -(-needed // scheme.symbol_bytes)
        return cls(scheme, blocks * scheme.copies, blocks * scheme.symbol_bytes - needed, pdu[:start], form)

    @classmethod
    def before(cls, type_b: "Header") -> "Header":
        """What makes a type B frame a BC. Its LEN has six bits, so it cannot reserve the line for a long one."""
        return cls(SCHEMES["dbpsk_cc"], min(type_b.symbols + 8, TYPE_A.max_symbols), 4, BC_MARKER)

    @property
    def payload_bytes(self) -> int:
        """Without the code's flushing byte and the padding."""
        scheme = self.scheme
        return (
            self.symbols // scheme.copies * scheme.symbol_bytes - self.pad_bytes - (scheme.coded and self.symbols > 0)
        )


def bit_count(form: Form) -> int:
    return sum(_WIDTHS[form.name]) + _FLUSH


def _check(fields: int, form: Form, variant: str) -> int:
    field_bits, width = _WIDTHS[form.name]
    ones = (1 << width) - 1
    if variant == "from_ones":
        fields ^= ones << field_bits - width
    check = crc8(fields.to_bytes(9)) if form is TYPE_A else remainder(fields << width, _CRC12)
    if variant == "lsb_first":
        return int(f"{check:0{width}b}"[::-1], 2)
    return check ^ ones if variant == "inverted" else check


def _split(bits: Array, form: Form) -> tuple[int, int]:
    whole = int(bits.tobytes().translate(_DIGITS), 2) >> _FLUSH
    return divmod(whole, 1 << _WIDTHS[form.name][1])


def pack(header: Header, conventions: Conventions) -> Array:
    form, protocol = header.form, header.scheme.protocol
    if form is TYPE_A:
        fields = protocol << 66 | header.symbols << 60 | header.pad_bytes << 54 | int.from_bytes(header.pdu_start)
    else:
        fields = protocol << 20 | header.symbols << 12 | header.pad_bytes << 3
    whole = (fields << _WIDTHS[form.name][1] | _check(fields, form, conventions.header_crc)) << _FLUSH
    return np.unpackbits(np.frombuffer(whole.to_bytes(11), np.uint8))[-bit_count(form) :]


def passing_checks(bits: Array, form: Form) -> list[str]:
    """The values of `header_crc` with which these bits pass."""
    fields, check = _split(bits, form)
    return [variant for variant in CHOICES["header_crc"] if _check(fields, form, variant) == check]


def check_terms(conventions: Conventions) -> Array:
    """A type A header passes if the last of these, XORed with the one for each bit that is set, gives zero."""
    (field_bits, width), variant = _WIDTHS["A"], conventions.header_crc
    empty = _check(0, TYPE_A, variant)
    fields = [_check(1 << bit, TYPE_A, variant) ^ empty for bit in reversed(range(field_bits))]
    return np.array([*fields, *(1 << bit for bit in reversed(range(width))), empty], np.uint8)


def unpack(bits: Array, conventions: Conventions, form: Form = TYPE_A) -> Header | str:
    """The header, or the reason why these bits are none."""
    fields, check = _split(bits, form)
    if check != _check(fields, form, conventions.header_crc):
        return "header_crc"
    if form is TYPE_A:
        start = (fields & (1 << 54) - 1).to_bytes(HEADER_PDU_BYTES)
        if start == BC_MARKER:
            return "type_bc"
        protocol, symbols, pad_bytes = fields >> 66, fields >> 60 & 63, fields >> 54 & 63
    else:
        start, protocol, symbols, pad_bytes = b"", fields >> 20, fields >> 12 & 255, fields >> 3 & 511
    scheme = BY_PROTOCOL.get(protocol)
    if scheme is None or (form is TYPE_A and scheme.copies > 1):
        return "unknown_scheme"
    header = Header(scheme, symbols, pad_bytes, start, form)
    fits = header.payload_bytes >= (form is TYPE_B) and symbols <= form.max_symbols and not symbols % scheme.copies
    return header if fits else "bad_length"
