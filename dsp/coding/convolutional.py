"""The rate 1/2, K=7 code with generators 171 and 133 octal, as PRIME and ISDB-T use it.

A state is the last six input bits, the newest lowest. States j and j+32 lead to 2j and 2j+1. Both generators tap
the newest and the oldest bit, so the four branches of such a butterfly carry one output pair or its inverse.
"""

import numpy as np

from gridsniff.dsp.stream import Array

GENERATORS = (0o171, 0o133)
MEMORY = 6
STATES = 1 << MEMORY

_DELAYS = [[delay for delay in range(7) if generator >> (6 - delay) & 1] for generator in GENERATORS]
# The two output bits on the branch from state j to state 2j.
BUTTERFLY_BITS = np.array(
    [[sum(2 * state >> delay & 1 for delay in delays) % 2 for state in range(32)] for delays in _DELAYS], np.uint8
)


def encode(bits: Array, history: Array | None = None) -> Array:
    """Two bits out for each bit in. `history` holds the six bits sent before; zeros by default."""
    padded = np.concatenate((np.zeros(MEMORY, np.uint8) if history is None else history, bits))
    coded = np.empty(2 * len(bits), np.uint8)
    for output, delays in enumerate(_DELAYS):
        parity = padded[MEMORY:].copy()
        for delay in delays[1:]:
            parity ^= padded[MEMORY - delay : len(padded) - delay]
        coded[output::2] = parity
    return coded
