"""Verifies the MAC's checks, and learns the subnets that they depend on.

A generic PDU's two checks start from the subnet address (SNA), which only beacons carry. But all that the address
leaves behind is one value in each check's register. That pair, the subnet's *key*, can be worked back from any
intact PDU, so two PDUs that give the same key vouch for each other.
"""

from collections import OrderedDict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.coding.crc import CRC8_STEP, crc8, crc32, crc32_is_zero, crc32_rewind
from gridsniff.dsp.prime.mac import layouts
from gridsniff.dsp.prime.mac.layouts import V13, V14
from gridsniff.dsp.text import parse_address

MAX_SUBNETS = 64
_MAX_CANDIDATES = 256
_NO_CRC = bytes(layouts.CRC_BYTES)
_SHORTEST_GENERIC = layouts.GENERIC_HEADER.size + layouts.CRC_BYTES
_CRC8_REWIND = {crc8(bytes((register, 0))): register for register in range(256)}


class Key(NamedTuple):
    hcs: int
    crc: int

    @classmethod
    def of_address(cls, sna: bytes) -> "Key":
        return cls(crc8(sna), crc32(sna))

    @classmethod
    def of_pdu(cls, pdu: bytes) -> "Key":
        return cls(_hcs_register(pdu), crc32_rewind(crc32(pdu), len(pdu)))

    @classmethod
    def of_name(cls, name: str) -> "Key":
        return cls(int(name[:2], 16), int(name[2:], 16))

    @property
    def name(self) -> str:
        return f"{self.hcs:02x}{self.crc:08x}"


class Verdict(NamedTuple):
    integrity: str  # ok, bad or unchecked
    key: Key | None = None
    version: str | None = None  # of a beacon, whose check tells it
    sna: str | None = None  # of a beacon


_UNCHECKED = Verdict("unchecked")


@lru_cache(maxsize=MAX_SUBNETS)
def _verified(key: Key) -> Verdict:
    return Verdict("ok", key)


def _hcs_register(pdu: bytes) -> int:
    return _CRC8_REWIND[CRC8_STEP[CRC8_STEP[pdu[0]] ^ pdu[1]] ^ pdu[2]]


def is_generic(pdu: bytes) -> bool:
    return len(pdu) >= _SHORTEST_GENERIC and pdu[0] >> 4 == layouts.GENERIC


def can_vouch(pdu: bytes) -> bool:
    """Zeros leave a CRC's register at zero, so any number of them after one beginning would all give one key."""
    return not pdu.endswith(_NO_CRC)


@lru_cache(maxsize=1024)
def _check_beacon(pdu: bytes) -> Verdict:
    """A station's beacons repeat with their 32 sequence numbers."""
    body, check = pdu[: -layouts.CRC_BYTES], int.from_bytes(pdu[-layouts.CRC_BYTES :])
    for version, suffix in ((V13, b""), (V14, layouts.BEACON_14_CRC_SUFFIX)):
        if crc32(body + suffix) == check:
            sna = layouts.BEACONS[version].read(pdu)["sna"]
            return Verdict("ok", Key.of_address(parse_address(sna)), version, sna)
    return Verdict("bad")


class Subnets:
    def __init__(self, addresses: Iterable[bytes] = ()) -> None:
        self._given = {Key.of_address(sna): sna.hex(":") for sna in addresses}
        self.known: OrderedDict[Key, str | None] = OrderedDict(self._given)  # the address, where it is known
        self._witnesses: BoundedDict[Key, dict[int, int]] = BoundedDict(_MAX_CANDIDATES)

    def check(self, pdu: bytes) -> Verdict:
        if is_generic(pdu):
            verdict, hcs = _UNCHECKED, _hcs_register(pdu)
            for key in self.known:
                passed = (key.hcs == hcs) + (crc32_is_zero(pdu, key.crc) and can_vouch(pdu))
                if passed == 2:
                    return _verified(key)
                if passed:
                    verdict = Verdict("bad", key)
            return verdict
        kind = layouts.header_type(pdu)
        if kind == layouts.BEACON and len(pdu) == layouts.BEACON_BYTES:
            return _check_beacon(pdu)
        if kind == layouts.PROMOTION_NEEDED and len(pdu) == layouts.PROMOTION_NEEDED_BYTES:
            return Verdict("bad" if crc8(pdu) else "ok")
        return _UNCHECKED

    def add(self, key: Key, sna: str | None = None) -> None:
        if key in self.known:
            self.known.move_to_end(key)
            if sna:
                self.known[key] = sna
            return
        self.known[key] = sna or None
        if len(self.known) > MAX_SUBNETS + len(self._given):
            del self.known[next(old for old in self.known if old not in self._given)]

    def witness(self, pdu: bytes, clear: bool) -> bool:
        """Count an unchecked generic PDU for its key; True once that key is accepted.

        The same bit error in two PDUs gives the same wrong key. So it takes two different PDUs that were heard
        `clear`ly, or four that were not.
        """
        if not can_vouch(pdu):
            return False
        key = Key.of_pdu(pdu)
        votes = self._witnesses.setdefault(key, {})
        votes[hash(pdu)] = 2 if clear else 1
        if sum(votes.values()) >= 4:
            del self._witnesses[key]
            self.add(key)
            return True
        return False
