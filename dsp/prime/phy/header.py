"""The 84-bit PHY header: PROTOCOL 4, LEN 6, PAD_LEN 6, MAC_H 54, CRC 8, six zeros."""

from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.coding.crc import crc8
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy.layout import HEADER_PDU_BYTES, SCHEMES, Scheme
from gridsniff.dsp.stream import Array

BITS = 84
BC_MARKER = bytes.fromhex("1a7a2bcbcfabaa")  # in MAC_H: a type B frame follows
_BY_PROTOCOL = {scheme.protocol: scheme for scheme in SCHEMES.values()}


@dataclass(frozen=True)
class Header:
    scheme: Scheme
    symbols: int
    pad_bytes: int
    pdu_start: bytes

    @classmethod
    def for_pdu(cls, pdu: bytes, scheme: Scheme) -> "Header":
        if not HEADER_PDU_BYTES <= len(pdu) <= scheme.max_pdu_bytes:
            raise InputError(f"a {scheme.name} frame holds 7 to {scheme.max_pdu_bytes} bytes, not {len(pdu)}")
        if pdu[0] >> 6:
            raise InputError("PRIME does not send a PDU's top two bits: make the first byte less than 0x40")
        needed = len(pdu) - HEADER_PDU_BYTES
        needed += scheme.coded and needed > 0
        symbols = -(-needed // scheme.symbol_bytes)
        return cls(scheme, symbols, symbols * scheme.symbol_bytes - needed, pdu[:HEADER_PDU_BYTES])

    @property
    def payload_bytes(self) -> int:
        """Without the code's flushing byte and the padding."""
        return self.symbols * self.scheme.symbol_bytes - self.pad_bytes - (self.scheme.coded and self.symbols > 0)


def _check(fields: int, conventions: Conventions) -> int:
    if conventions.header_crc == "from_ones":
        fields ^= 0xFF << 62
    check = crc8(fields.to_bytes(9))
    if conventions.header_crc == "lsb_first":
        return int(f"{check:08b}"[::-1], 2)
    return check ^ 0xFF if conventions.header_crc == "inverted" else check


def pack(header: Header, conventions: Conventions) -> Array:
    fields = header.scheme.protocol << 66 | header.symbols << 60 | header.pad_bytes << 54
    fields |= int.from_bytes(header.pdu_start)
    whole = (fields << 8 | _check(fields, conventions)) << 10
    return np.unpackbits(np.frombuffer(whole.to_bytes(11), np.uint8))[:BITS]


def unpack(bits: Array, conventions: Conventions) -> Header | str:
    """The header, or the reason why these bits are none."""
    fields, check = divmod(int.from_bytes(np.packbits(bits).tobytes()) >> 10, 256)
    if check != _check(fields, conventions):
        return "header_crc"
    pdu_start = (fields & (1 << 54) - 1).to_bytes(HEADER_PDU_BYTES)
    if pdu_start == BC_MARKER:
        return "type_bc"
    if fields >> 66 not in _BY_PROTOCOL:
        return "unknown_scheme"
    header = Header(_BY_PROTOCOL[fields >> 66], fields >> 60 & 63, fields >> 54 & 63, pdu_start)
    return header if header.payload_bytes >= 0 else "bad_length"
