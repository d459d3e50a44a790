"""The (7,4) Hamming code. With 16 codewords, the nearest is found by trying them all."""

import numpy as np

from gridsniff.dsp.stream import Array

_MESSAGES = np.unpackbits(np.arange(16, dtype=np.uint8)[:, None], axis=1)[:, 4:]
_GENERATOR = np.hstack((np.eye(4, dtype=np.uint8), np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 1, 1]], np.uint8)))
_SIGNS = (1 - 2 * (_MESSAGES @ _GENERATOR % 2).astype(np.float32)).T


def encode(bits: Array) -> Array:
    coded: Array = (bits.reshape(-1, 4) @ _GENERATOR % 2).ravel()
    return coded


def decode(soft: Array) -> Array:
    """Soft values are positive for 0; values of one size make this the usual syndrome decoder."""
    bits: Array = _MESSAGES[(soft.reshape(-1, 7) @ _SIGNS).argmax(axis=1)].ravel()
    return bits
