"""The dear detector: coherent, along each carrier's phase trellis, iterating with the code and the copies."""

from collections.abc import Iterator

import numpy as np

from gridsniff.dsp.coding import bcjr
from gridsniff.dsp.g3.phy.channel import symbol_noise
from gridsniff.dsp.g3.phy.section import Section
from gridsniff.dsp.line import trellis
from gridsniff.dsp.stream import Array

_KNOWN = 20.0  # a matched value that leaves no doubt


def passes(section: Section, rows: Array, start: Array, gain: Array, noise: Array, known_rows: int) -> Iterator[Array]:
    """Yields the decided bits after each pass. `rows` are steadied; `start` are the points before the first of them.

    `gain` came from so many `known_rows`, and is refined from these.
    """
    used, first_gain = 2 * section.used_bits, gain
    from_code = np.full(len(section.places), bcjr.LLR_LIMIT, np.float32)  # the padding is zeros
    from_code[:used] = 0
    priors, factors = np.zeros(section.shape, np.float32), symbol_noise(rows, gain, noise)[:, None]
    priors.ravel()[section.places] = from_code[:, None]
    while True:
        matched = np.vstack((_KNOWN * start, rows * (gain.conj() / noise) / factors))
        extrinsic, points = trellis.detect(matched.T, np.ascontiguousarray(priors.transpose(1, 0, 2)))
        air = np.ascontiguousarray(extrinsic.transpose(1, 0, 2), np.float32)
        yield section.decide(air)
        combined = section.combined(air)
        from_code[:used] = bcjr.extrinsic(combined[:used])
        others = (from_code + combined)[:, None] - air.ravel()[section.places]
        priors.ravel()[section.places] = np.clip(others, -bcjr.LLR_LIMIT, bcjr.LLR_LIMIT)
        seen = rows * points.T[1:].conj() / factors
        gain = (known_rows * first_gain + seen.sum(axis=0)) / (known_rows + (1 / factors).sum())
        # What the drift has left, over a few symbols at a time.
        agreement = np.convolve((seen * (gain.conj() / noise)).sum(axis=1), np.ones(min(15, len(rows))), "same")
        rows = rows * np.exp(-1j * np.angle(agreement)).astype(np.complex64)[:, None]
