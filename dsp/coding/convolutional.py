"""The rate 1/2, K=7 code with generators 171 and 133 octal.

A state is the last six input bits, the newest lowest. States j and j+32 lead to 2j and 2j+1. Both generators tap
the newest and the oldest bit, so the four branches of such a butterfly carry one output pair or its inverse.
"""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

GENERATORS = (0o171, 0o133)
MEMORY = 6
STATES = 1 << MEMORY

_DELAYS = [[delay for delay in range(7) if generator >> (6 - delay) & 1] for generator in GENERATORS]
# The two output bits on the branch from state j to state 2j.
BUTTERFLY_BITS = np.array(
    [[sum(2 * state >> delay & 1 for delay in delays) % 2 for state in range(32)] for delays in _DELAYS], np.uint8
)


@kernel
def _outputs(bits: Array, n: int) -> tuple[int, int]:
    """The pair for bits[n + 6], which has the six before it in the register."""
    shared = bits[n + 6] ^ bits[n + 4] ^ bits[n + 3] ^ bits[n]  # the taps that both generators have
    return shared ^ bits[n + 5], shared ^ bits[n + 1]


@kernel
def encode_into(bits: Array, coded: Array) -> None:
    """From state zero."""
    padded = np.zeros(MEMORY + len(bits), np.uint8)
    for n in range(len(bits)):
        padded[MEMORY + n] = bits[n] != 0
    for n in range(len(bits)):
        coded[2 * n], coded[2 * n + 1] = _outputs(padded, n)


def encode(bits: Array, history: Array | None = None) -> Array:
    """Two bits out for each bit in. `history` holds the six bits sent before; zeros by default."""
    joined = bits if history is None else np.concatenate((history, bits))
    encode_into(joined, coded := np.empty(2 * len(joined), np.uint8))
    return coded[len(coded) - 2 * len(bits) :]


@kernel
def count_errors(soft: Array, bits: Array) -> tuple[int, int]:
    """How many int8 soft values make a decision, and how many differ from the code of `bits`, which start six earlier."""
    made = wrong = np.int32(0)
    for n in range(len(soft) // 2):
        x, y, (x_sent, y_sent) = soft[2 * n], soft[2 * n + 1], _outputs(bits, n)
        x_missed, y_missed = (x != 0) & ((x < 0) != (x_sent != 0)), (y != 0) & ((y < 0) != (y_sent != 0))
        made, wrong = np.int32(made + (x != 0) + (y != 0)), np.int32(wrong + x_missed + y_missed)
    return int(made), int(wrong)
