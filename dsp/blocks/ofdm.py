"""OFDM demodulation: Y[s, k] = FFT(x[start[s] + n] w[n])[bin[k]], with impulses blanked first."""

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.impulses import blanked
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, load, load_split, store, store_split
from gridsniff.dsp.stream import Array


@kernel
def demodulate(
    samples: Array, starts: Array, window: Array, twiddles: Array, lowest_bin: int, count: int, impulse: float
) -> Array:
    """`count` carriers from `lowest_bin`, which is counted from the middle. The result has the shape (start, carrier).

    `window` is complex, and as long as the FFT. Samples over `impulse` times the usual power are blanked, unless it is 0.
    """
    size = len(window)
    windows, carriers = np.empty((len(starts), size), np.complex64), np.empty((len(starts), count), np.complex64)
    for row in range(len(starts)):
        for n in range(0, size, LANES):
            store(windows, row * size + n, load(samples, starts[row] + n) * load(window, n))
    windows = blanked(windows, impulse) if impulse else windows
    work, centred = np.empty(2 * size, np.complex64), np.empty(size, np.complex64)
    for row in range(len(starts)):
        for n in range(0, size, LANES):
            store_split(work, n, load(windows, row * size + n))
        source = fft.in_work(work, size, twiddles)
        for n in range(0, size, LANES):
            store(centred, n ^ size // 2, load_split(work, source + n))
        for run in range(0, count, LANES):
            k = min(run, count - LANES)
            store(carriers, row * count + k, load(centred, size // 2 + lowest_bin + k))
    return carriers
