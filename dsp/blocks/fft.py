"""The FFT for kernels, of any power of two from 64 up. A library's call costs more than a short transform does.

It is Stockham's radix-4 form, which sorts as it goes. Each stage reads the four quarters of one half of a work array, and
writes runs of `stride` values to the other half. Work arrays are in lanes.py's split layout.
"""

from functools import cache
from typing import Any

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.functions import aligned
from gridsniff.dsp.jit.lanes import LANES, load, load_split, paired, store, store_split, zipped, zipped_in_fours
from gridsniff.dsp.stream import Array


def split(values: Array) -> Array:
    """Complex values, flat and in the split layout."""
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(-1, LANES, 2)
    return aligned(parts.transpose(0, 2, 1)).ravel().view(np.complex64)


@cache
def twiddles(size: int) -> Array:
    """For the first two stages: by run of lanes, output of the butterfly but the first, and lane. Then a plain circle."""
    places = np.arange(size // 4).reshape(-1, 1, LANES)
    by_lane = np.array([(places >> bits << bits) * np.arange(1, 4)[:, None] for bits in (0, 2)])
    circle = np.exp(-2j * np.pi / size * np.arange(0, size, LANES))
    return aligned(np.concatenate((split(np.exp(-2j * np.pi / size * by_lane)), circle), dtype=np.complex64))


@kernel
def _butterfly(work: Array, place: int, quarter: int) -> tuple[Any, Any, Any, Any]:
    a, b = load_split(work, place), load_split(work, place + quarter)
    c, d = load_split(work, place + 2 * quarter), load_split(work, place + 3 * quarter)
    even, odd, across, rotated = a + c, b + d, a - c, paired(b.imag - d.imag, d.real - b.real)
    return even + odd, across + rotated, even - odd, across - rotated


@kernel
def _scatter(work: Array, place: int, span: int, outputs: Any) -> None:
    for n in range(4):
        store_split(work, place + n * span, outputs[n])


@kernel
def in_work(work: Array, size: int, factors: Array) -> int:
    """Transforms the first `size` values of `work`, which has room for twice as many. Returns where the result starts."""
    quarter, place = size // 4, 0
    for source in (0, size):  # runs that are shorter than the lanes, which have to be shuffled
        for n in range(0, quarter, LANES):
            a, b, c, d = _butterfly(work, source + n, quarter)
            b, c = b * load_split(factors, place), c * load_split(factors, place + LANES)
            d, place = d * load_split(factors, place + 2 * LANES), place + 3 * LANES
            if source:
                (a, c), (b, d) = zipped_in_fours(a, c), zipped_in_fours(b, d)
                (a, b), (c, d) = zipped_in_fours(a, b), zipped_in_fours(c, d)
            else:
                (a, c), (b, d) = zipped(a, c), zipped(b, d)
                (a, b), (c, d) = zipped(a, b), zipped(c, d)
            _scatter(work, size - source + 4 * n, LANES, (a, b, c, d))
    source, stride = 0, LANES
    while 4 * stride <= size:
        for n in range(0, quarter, LANES):
            (a, b, c, d), run = _butterfly(work, source + n, quarter), np.uint64((n & -stride) // LANES)
            if run:  # all lanes have the same twiddle, and the first run has none
                circle = np.uint64(place) + run
                b, c, d = b * factors[circle], c * factors[circle + run], d * factors[circle + run + run]
            _scatter(work, size - source + n + 3 * (n & -stride), stride, (a, b, c, d))
        source, stride = size - source, 4 * stride
    for n in range(source, source + size - stride, LANES):  # a last stage of radix 2, if one is left
        a, b = load_split(work, n), load_split(work, n + stride)
        store_split(work, n, a + b)
        store_split(work, n + stride, a - b)
    return source


@kernel
def _transform(samples: Array, window: Array, factors: Array, sign: float) -> Array:
    size = len(window)
    result, work = np.empty(len(samples), np.complex64), np.empty(2 * size, np.complex64)
    for start in range(0, len(samples), size):
        for n in range(0, size, LANES):
            values = load(samples, start + n) * load(window, n)
            store_split(work, n, paired(values.real, values.imag * sign))
        source = in_work(work, size, factors)
        for n in range(0, size, LANES):
            values = load_split(work, source + n)
            store(result, start + n, paired(values.real, values.imag * sign))
    return result


@cache
def flat(size: int, height: float = 1.0) -> Array:
    return np.full(size, height, np.float32)


def has_size(size: int) -> bool:
    return size >= 4 * LANES and size.bit_count() == 1


def transform(rows: Array, window: Array, inverse: bool = False) -> Array:
    """Of each row of complex64 values times a float32 window, with no scaling either way."""
    if rows.shape[-1] != len(window) or not has_size(len(window)):
        raise ValueError("the window must be as long as a row, and that a power of two from 64 up")
    return _transform(rows.ravel(), window, twiddles(len(window)), -1.0 if inverse else 1.0).reshape(rows.shape)
