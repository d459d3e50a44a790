"""Writes zeros over the passwords and keys that plain DLMS carries, in bytes that are to be exported."""

import re

# Each pattern ends with the secret's length.
_BEFORE_A_SECRET = re.compile(
    rb"(?:\x08\x02\x01\xac.\x80"  # an AARQ's password
    rb"|\xbe.\x04.\x01\x01"  # the dedicated key in an initiate-request that is not ciphered
    rb"|\x00\x0f\x00\x00\x28\x00.\xff(?:\x07\x00|\x02\x01)[\x09\x0a]"  # a new password or HLS secret
    rb")(.)",
    re.DOTALL,
)
_LONGEST_PATTERN = 16


def blank_secrets(data: bytes, before: bytes = b"") -> bytes:
    """`before` are the bytes of the same message that came in earlier frames."""
    before = before[-(_LONGEST_PATTERN + 255) :]
    whole = bytearray(before + data)
    for found in _BEFORE_A_SECRET.finditer(before + data):
        secret = slice(found.end(), min(found.end() + found[1][0], len(whole)))
        whole[secret] = bytes(secret.stop - secret.start)
    return bytes(whole[len(before) :])
