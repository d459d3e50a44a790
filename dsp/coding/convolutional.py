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


_OUTPUTS = np.array(
    [[sum(register >> delay & 1 for delay in delays) % 2 for delays in _DELAYS] for register in range(128)], np.uint8
)


@kernel
def encode_into(bits: Array, register: int, coded: Array) -> None:
    for n in range(len(bits)):
        register = (register << 1 | (1 if bits[n] else 0)) & 127
        coded[2 * n], coded[2 * n + 1] = _OUTPUTS[register, 0], _OUTPUTS[register, 1]


def encode(bits: Array, history: Array | None = None) -> Array:
    """Two bits out for each bit in. `history` holds the six bits sent before; zeros by default."""
    coded = np.empty(2 * len(bits), np.uint8)
    encode_into(bits, 0 if history is None else int(np.packbits(history)[0]) >> 2, coded)
    return coded


@kernel
def count_errors(soft: Array, bits: Array) -> tuple[int, int]:
    """How many int8 soft values make a decision, and how many differ from the code of `bits`, which start six earlier."""
    made = wrong = np.int32(0)
    for n in range(len(soft) // 2):
        shared = bits[n + 6] ^ bits[n + 4] ^ bits[n + 3] ^ bits[n]  # the taps that both generators have
        x, y = soft[2 * n], soft[2 * n + 1]
        x_missed = (x != 0) & ((x < 0) != (shared != bits[n + 5]))
        y_missed = (y != 0) & ((y < 0) != (shared != bits[n + 1]))
        made, wrong = np.int32(made + (x != 0) + (y != 0)), np.int32(wrong + x_missed + y_missed)
    return int(made), int(wrong)
