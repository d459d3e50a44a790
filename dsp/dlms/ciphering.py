"""Ciphered APDUs, under AES-GCM. The IV is the sender's system title, and then the counter.

glo- and ded-:       tag | length | control 1 | counter 4 | body | a tag of 12 bytes, if it is authenticated
general glo or ded:  tag | length | the sender's title | the same, from the length on
control:             compressed 80, broadcast key 40, encrypted 20, authenticated 10, suite 0F
"""

from contextlib import suppress
from typing import NamedTuple

from gridsniff.dsp.bitfields import Cursor, Malformed
from gridsniff.dsp.dlms import names
from gridsniff.dsp.dlms.axdr import read_octets

_COMPRESSED, _BROADCAST, _ENCRYPTED, _AUTHENTICATED = 0x80, 0x40, 0x20, 0x10
_TAG_BYTES = 12


class Ciphered(NamedTuple):
    is_dedicated: bool
    hidden_tag: int | None  # a general one may hold any
    title: bytes
    control: int
    counter: bytes
    body: bytes
    tag: bytes

    @classmethod
    def read(cls, apdu: bytes) -> "Ciphered":
        cursor, (prefix, hidden) = Cursor(apdu, 1), names.CIPHERED_TAGS.get(apdu[0], ("general", None))
        title, content = b"" if hidden else read_octets(cursor), Cursor(read_octets(cursor))
        control, counter = content.byte(), content.take(4)
        size = content.left - _TAG_BYTES * bool(control & _AUTHENTICATED)
        if size < 1 or cursor.left:
            raise Malformed("its length does not fit")
        return cls(
            prefix == "ded" or apdu[0] == names.GENERAL_DED,
            hidden,
            title,
            control,
            counter,
            content.take(size),
            content.rest,
        )

    @property
    def is_encrypted(self) -> bool:
        return bool(self.control & _ENCRYPTED)

    @property
    def is_compressed(self) -> bool:
        return bool(self.control & _COMPRESSED)

    @property
    def key_kind(self) -> str:
        return "dedicated" if self.is_dedicated else "broadcast" if self.control & _BROADCAST else "encryption"

    def unchecked(self, key: bytes, title: bytes) -> bytes:
        """What this key makes of the body. A wrong one gives noise."""
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        return (
            Cipher(algorithms.AES(key), modes.CTR(title + self.counter + (2).to_bytes(4))).decryptor().update(self.body)
        )

    def checked(self, key: bytes, title: bytes, authentication_key: bytes) -> bytes | None:
        """None unless the tag passes."""
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        cipher = Cipher(algorithms.AES(key), modes.GCM(title + self.counter, self.tag, _TAG_BYTES)).decryptor()
        cipher.authenticate_additional_data(
            bytes((self.control,)) + authentication_key + self.body * (not self.is_encrypted)
        )
        with suppress(InvalidTag):
            plain = cipher.update(self.body * self.is_encrypted) + cipher.finalize()
            return plain if self.is_encrypted else self.body
        return None


def answers_challenge(answer: bytes, challenge: bytes, title: bytes, key: bytes, authentication_key: bytes) -> bool:
    """High-level security by GMAC: the answer is the control byte, a counter, and the tag over the other side's challenge."""
    if len(answer) != 5 + _TAG_BYTES or answer[0] & _ENCRYPTED:
        return False
    return (
        Ciphered(False, None, title, answer[0], answer[1:5], challenge, answer[5:]).checked(
            key, title, authentication_key
        )
        is not None
    )
