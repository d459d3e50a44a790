"""Pseudo-noise sequences."""

from functools import cache

import numpy as np

from gridsniff.dsp.stream import Array


def lfsr(seed: list[int], taps: tuple[int, int], count: int) -> Array:
    """The `count` bits that follow `seed` (oldest first), each the XOR of the bits `taps` places back."""
    bits = list(seed)
    for _ in range(count):
        bits.append(bits[-taps[0]] ^ bits[-taps[1]])
    return np.array(bits[len(seed) :], np.uint8)


@cache
def _pn127_period() -> Array:
    return lfsr([1] * 7, (7, 4), 127)


def pn127(count: int, start: int = 0) -> Array:
    """x^7 + x^4 + 1 from all ones."""
    return np.resize(np.roll(_pn127_period(), -(start % 127)), count)
