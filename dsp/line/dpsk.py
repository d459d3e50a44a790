"""Gray-coded DPSK of 2, 4 or 8 phases. A differential symbol z gives each of its bits the max-log LLR

max Re(z conj(s)) over the points s where the bit is 0  -  the same where it is 1.
"""

from typing import Any

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import (
    LANES,
    conjugate,
    filled,
    larger,
    load,
    paired,
    signed,
    store,
    store_interleaved,
    total,
    where_above,
)
from gridsniff.dsp.stream import Array

_COS, _SIN = np.float32(np.cos(np.pi / 8)), np.float32(np.sin(np.pi / 8))
EIGHTHS = np.exp(2j * np.pi * np.arange(8) / 8).astype(np.complex64)


@kernel
def symbols_of(labels: Array, bits: int) -> Array:
    """In eighths of a turn, each from so many Gray-coded bits. A loop for each width lets them all vectorise."""
    symbols = np.empty(len(labels) // bits, np.uint8)
    if bits == 1:
        for n in range(len(symbols)):
            symbols[n] = 4 * labels[n]
    elif bits == 2:
        for n in range(len(symbols)):
            symbols[n] = 6 * labels[2 * n] ^ 2 * labels[2 * n + 1]
    else:
        for n in range(len(symbols)):
            symbols[n] = 7 * labels[3 * n] ^ 3 * labels[3 * n + 1] ^ labels[3 * n + 2]
    return symbols


@kernel
def _demap_lanes(symbols: Any, bits: int, llrs: Array, place: int) -> Any:
    """Returns the nearest points."""
    x, y = symbols.real, symbols.imag
    if bits == 1:
        store(llrs, place, x)
        return paired(signed(1.0, x), 0.0)
    if bits == 2:
        store_interleaved(llrs, 2 * place, (x + y, x - y))
        a, b = signed(0.5, x + y), signed(0.5, x - y)
        return paired(a + b, a - b)
    # Turned by a sixteenth, the eight points sit symmetrically about the axes.
    u, v = x * _COS - y * _SIN, x * _SIN + y * _COS
    x, y = signed(u, 1.0), signed(v, 1.0)
    along, across = _COS * x + _SIN * y, _SIN * x + _COS * y
    best = larger(along, across)
    first = signed(best - larger(_COS * x - _SIN * y, _SIN * x - _COS * y), v)
    second = signed(best - larger(_COS * y - _SIN * x, _SIN * y - _COS * x), u)
    store_interleaved(llrs, 3 * place, (first, second, along - across))
    x, y = where_above(along, across, _COS, _SIN), where_above(along, across, _SIN, _COS)
    return paired(signed(x, u), signed(y, v)) * complex(_COS, -_SIN)


@kernel
def demap(weighted: Array, bits: int, llrs: Array, place: int) -> complex:
    """Writes the LLRs of one row of 16 or more weighted symbols into `llrs`, as (symbol, bit) from the symbol at `place`.

    Returns the symbols' sum against their nearest points, whose angle is the phase error that they share.
    """
    agreement = filled(1e-30 + 0j)
    for run in range(0, len(weighted), LANES):
        k = min(run, len(weighted) - LANES)
        symbols = load(weighted, k)
        agreement += symbols * conjugate(_demap_lanes(symbols, bits, llrs, place + k))
    return complex(total(agreement))
