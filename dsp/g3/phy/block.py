"""A payload's bytes under the scrambler and Reed-Solomon."""

import numpy as np

from gridsniff.dsp.coding import reed_solomon
from gridsniff.dsp.coding.pn import pn127
from gridsniff.dsp.stream import Array

_PN = np.packbits(pn127(8 * 255))
_FIRST_ROOT = 1


def protect(mpdu: bytes, parity: int, scramble: str) -> Array:
    """The bits for the convolutional code, with its flushing zeros."""
    message = np.frombuffer(mpdu, np.uint8)
    message = message ^ _PN[: len(message)] if scramble == "before_rs" else message
    word = reed_solomon.encode(message[None], parity, _FIRST_ROOT)[0]
    return np.pad(np.unpackbits(word if scramble == "before_rs" else word ^ _PN[: len(word)]), (0, 6))


def recover(bits: Array, parity: int, scramble: str) -> tuple[bytes, bool]:
    """The bytes, and whether Reed-Solomon accepts them."""
    word = np.packbits(bits[:-6])
    if scramble != "before_rs":
        word ^= _PN[: len(word)]
    accepted = reed_solomon.correct_word(word, parity, _FIRST_ROOT) >= 0
    message = word[:-parity]
    return (message ^ _PN[: len(message)] if scramble == "before_rs" else message).tobytes(), accepted
