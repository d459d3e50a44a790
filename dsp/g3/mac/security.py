"""G3's two ciphers, for the network's owner: the MAC's AES-CCM, and the EAP-PSK join that hands out its group key.

CCM nonce:   PAN, source, PAN, source, counter, level; all big-endian. The tag has 4 bytes
EAP-PSK 2:   header 6 | RAND_S 16 | RAND_P 16 | MAC_P 16 | ID_P
EAP-PSK 3:   header 6 | RAND_S 16 | MAC_S 16 | counter 4 | tag 16 | ciphertext, under AES-EAX;  4 has no MAC_S
plaintext:   flags 1 | 02 | parameters, each id 6 bits, network-wide 1, a one | length | value
"""

import hmac
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESCCM
from cryptography.hazmat.primitives.cmac import CMAC

from gridsniff.dsp.bitfields import Cursor, Malformed
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.keys import MOST_TRIED, Keyring, Undeciphered
from gridsniff.dsp.stream import Fields

_LEVEL, _TAG_BYTES, _KEY_BYTES = 5, 4, 16
_SHORT_ADDRESS, _GMK, _ACTIVATE, _REMOVE, _RESULT = 7, 9, 10, 11, 12
_MOST_LEARNT, _MOST_JOINS = 16, 256


def _encrypt_block(key: bytes, block: bytes, last_bits: int = 0) -> bytes:
    return Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(block[:-1] + bytes((block[-1] ^ last_bits,)))


def cmac(key: bytes, data: bytes) -> bytes:
    code = CMAC(algorithms.AES(key))
    code.update(data)
    return code.finalize()


class JoinKeys(NamedTuple):
    ak: bytes
    kdk: bytes
    tek: bytes

    @classmethod
    def derive(cls, psk: bytes, rand_p: bytes) -> "JoinKeys":
        seed = _encrypt_block(psk, bytes(16))
        kdk = _encrypt_block(psk, seed, 2)
        return cls(_encrypt_block(psk, seed, 1), kdk, _encrypt_block(kdk, _encrypt_block(kdk, rand_p), 1))


def open_eax(key: bytes, nonce: bytes, header: bytes, tag: bytes, ciphertext: bytes) -> bytes | None:
    start, *others = (cmac(key, number.to_bytes(16) + part) for number, part in enumerate((nonce, header, ciphertext)))
    if not hmac.compare_digest(tag, bytes(a ^ b ^ c for a, b, c in zip(start, *others, strict=True))):
        return None
    return Cipher(algorithms.AES(key), modes.CTR(start)).decryptor().update(ciphertext)


def _parameters(data: bytes) -> Iterator[tuple[int, bytes]]:
    cursor = Cursor(data)
    with suppress(Malformed):
        while cursor.left:
            yield cursor.byte() >> 2, cursor.take(cursor.byte())


class Security:
    """For one line."""

    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._learnt: BoundedDict[bytes, None] = BoundedDict(
            _MOST_LEARNT
        )  # an old key stays, as frames choose by index
        self._proven: BoundedDict[tuple[str, int | None], bytes] = BoundedDict(_MOST_LEARNT)  # by PAN and index
        self._joins: BoundedDict[str, bytes] = BoundedDict(_MOST_JOINS)  # each device's RAND_P

    def open_frame(self, mac: Fields, security: Fields, header: bytes, payload: bytes) -> bytes | Undeciphered:
        """`header` runs from the frame control through the key index."""
        if (
            security["level"] != _LEVEL
            or len(mac["source"] or "") not in (4, 16)
            or not mac["pan"]
            or len(payload) < _TAG_BYTES
        ):
            return Undeciphered.UNSUPPORTED
        sender = bytes.fromhex(mac["source"] if len(mac["source"]) == 16 else 2 * (mac["pan"] + mac["source"]))
        nonce, slot = sender + security["counter"].to_bytes(4) + bytes((_LEVEL,)), (mac["pan"], security["key_index"])
        keys = dict.fromkeys(
            filter(None, (self._proven.get(slot), *self._learnt, *self._keyring.group_keys[:MOST_TRIED]))
        )
        for key in keys:
            with suppress(InvalidTag):
                plain, self._proven[slot] = AESCCM(key, _TAG_BYTES).decrypt(nonce, payload, header), key
                return plain
        return Undeciphered.WRONG_KEY if keys else Undeciphered.NO_KEY

    def _told(self, data: bytes) -> Fields:
        """The parameters, without the key."""
        told: Fields = {}
        for number, value in _parameters(data):
            if number == _GMK and len(value) == 1 + _KEY_BYTES:
                self._learnt[value[1:]], told["gmk_index"] = None, value[0]
            elif number == _SHORT_ADDRESS:
                told["short_address"] = value[:2].hex()
            elif value and (
                name := {_ACTIVATE: "activated_index", _REMOVE: "removed_index", _RESULT: "result"}.get(number)
            ):
                told[name] = value[0]
        return told

    def follow_join(self, lbp: Fields, data: bytes) -> None:
        """`data` follows the EUI-64. Adds `parameters` to a message that can be opened, or else `undeciphered`."""
        number, eui = lbp.get("eap", {}).get("psk_message"), lbp["eui64"]
        if data[:1] and data[0] & 1:
            lbp["parameters"] = self._told(data)
        elif number == 2 and len(data) >= 38:
            self._joins[eui] = data[22:38]
        elif number in (3, 4):
            channel, header = (
                data[38 if number == 3 else 22 : lbp["eap"]["length"]],
                bytes((data[0] >> 2,)) + data[1:22],
            )
            psks = self._keyring.of("psk", (eui, bytes.fromhex(eui)[::-1].hex()))
            lbp["undeciphered"] = (
                Undeciphered.NO_KEY
                if not psks
                else Undeciphered.WRONG_KEY
                if eui in self._joins
                else Undeciphered.JOIN_MISSED
            ).value
            for psk in psks if eui in self._joins else ():
                tek = JoinKeys.derive(psk, self._joins[eui]).tek
                if plain := open_eax(tek, channel[:4].rjust(16, b"\0"), header, channel[4:20], channel[20:]):
                    del lbp["undeciphered"]
                    lbp["parameters"], lbp["verified"] = self._told(plain[2:]), True
                    return


def blank_group_keys(data: bytes) -> bytes:
    """In an LBP message's bare parameters."""
    for number, value in _parameters(data) if data[:1] and data[0] & 1 else ():
        data = data.replace(value, value[:1] + bytes(len(value) - 1)) if number == _GMK and value else data
    return data
