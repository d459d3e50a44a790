"""The Wiener filter from every third carrier to all of them, as the product of two thin matrices.

The carriers' covariance is C = F'F, where F has about one row for each delay that the channel tells apart. With P the pilots'
columns of F, the filter P'(PP' + noise)^-1 F costs a tenth of the whole matrix unless the echoes fill the guard.
"""

import numpy as np

from gridsniff.dsp.stream import Array

_LEFT_OUT = 0.004  # of the noise: the most of the channel's power that F may miss


def _factor(correlation: Array, count: int, enough: float) -> Array:
    """F, by Cholesky's method with pivoting. `correlation` is by distance in carriers, the negative ones last."""
    rows, left = np.empty((count, count), complex), np.full(count, correlation[0].real)
    both_ways, rank = np.concatenate((correlation[-count:], correlation[:count])), 0
    while left[pivot := int(left.argmax())] > enough or not rank:
        row = both_ways[count - pivot : 2 * count - pivot] - rows[:rank, pivot].conj() @ rows[:rank]
        rows[rank] = row = row / left[pivot] ** 0.5
        left, rank = left - (row * row.conj()).real, rank + 1
    return rows[:rank]


def design(paths: Array, noise_share: float, count: int) -> tuple[Array, Array]:
    """`paths` are the shares of the power by delay, as an inverse FFT of the pilots orders them.

    Returns matrices of the shapes (pilot, rank) and (rank, carrier).
    """
    spread, half = np.zeros(3 * len(paths)), len(paths) // 2
    spread[:half], spread[-half:] = paths[:half], paths[half:]
    factor = _factor(np.fft.fft(spread), count, _LEFT_OUT * noise_share)
    inward = factor[:, ::3].conj().T
    outward = np.linalg.solve(factor[:, ::3] @ inward + noise_share * np.eye(len(factor)), factor)
    return inward.astype(np.complex64), outward.astype(np.complex64)
