"""Detection. Arrays have the shape (symbol, carrier).

Differential detection takes z[s, k] = Y[s, k] conj(Y[s - 1, k]), weighted by one over the two symbols' noise.
Coherent detection matches Y conj(H) / N along each carrier's phase trellis, and iterates with the code and the copies.
"""

from collections.abc import Iterator

import numpy as np

from gridsniff.dsp.coding import bcjr
from gridsniff.dsp.g3.phy.estimation import symbol_noise
from gridsniff.dsp.g3.phy.fec import CodingChain
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line import trellis
from gridsniff.dsp.line.dpsk import demap
from gridsniff.dsp.stream import Array

_KNOWN = 20.0  # a matched value that leaves no doubt


@kernel
def detect(rows: Array, before: Array, gain: Array, noise: Array, bits: int, coherent: bool) -> tuple[Array, Array]:
    """Each carrier against the symbol before it, or if `coherent` against `before` alone; and their LLRs."""
    count, factors = len(gain), symbol_noise(rows, gain, noise)
    differentials, channel_llrs = (
        np.empty((len(rows), count), np.complex64),
        np.empty((len(rows), count, bits), np.float32),
    )
    weighted = np.empty(count, np.complex64)
    for row in range(len(rows)):
        is_own = coherent or row == 0
        reference, factor = (
            before if is_own else rows[row - 1],
            factors[row] + (np.float32(1) if is_own else factors[row - 1]),
        )
        for k in range(count):
            differentials[row, k] = rows[row, k] * reference[k].conjugate()
            weighted[k] = differentials[row, k] * (np.float32(1) / (noise[k] * factor))
        demap(weighted, bits, channel_llrs, row * count)
    return differentials, channel_llrs


def passes(
    chain: CodingChain, rows: Array, start: Array, gain: Array, noise: Array, known_rows: int
) -> Iterator[Array]:
    """Yields the decided bits after each pass. `rows` are derotated; `start` are the points before the first of them.

    `gain` came from so many `known_rows`, and is refined from these.
    """
    used, first_gain = 2 * chain.used_bits, gain
    from_code = np.full(len(chain.permutation), bcjr.LLR_LIMIT, np.float32)  # the padding is zeros
    from_code[:used] = 0
    priors, factors = np.zeros(chain.shape, np.float32), symbol_noise(rows, gain, noise)[:, None]
    priors.ravel()[chain.permutation] = from_code[:, None]
    while True:
        matched = np.vstack((_KNOWN * start, rows * (gain.conj() / noise) / factors))
        extrinsic, points = trellis.detect(matched.T, np.ascontiguousarray(priors.transpose(1, 0, 2)))
        channel_llrs = np.ascontiguousarray(extrinsic.transpose(1, 0, 2), np.float32)
        yield chain.decide(channel_llrs)
        combined = chain.combined(channel_llrs)
        from_code[:used] = bcjr.extrinsic(combined[:used])
        others = (from_code + combined)[:, None] - channel_llrs.ravel()[chain.permutation]
        priors.ravel()[chain.permutation] = np.clip(others, -bcjr.LLR_LIMIT, bcjr.LLR_LIMIT)
        seen = rows * points.T[1:].conj() / factors
        gain = (known_rows * first_gain + seen.sum(axis=0)) / (known_rows + (1 / factors).sum())
        # What the drift has left, over a few symbols at a time.
        agreement = np.convolve((seen * (gain.conj() / noise)).sum(axis=1), np.ones(min(15, len(rows))), "same")
        rows = rows * np.exp(-1j * np.angle(agreement)).astype(np.complex64)[:, None]
