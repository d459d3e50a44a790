"""From samples to carriers. A frame has few symbols, so a library FFT would cost more in calls than in arithmetic."""

import numpy as np

from gridsniff.dsp.blocks.impulses import impulse_weights
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE, SYMBOL
from gridsniff.dsp.stream import Array

_IMPULSE = 9.0  # times the usual power; OFDM's own peaks stay below it
_BIT_REVERSED = np.array([int(f"{n:07b}"[::-1], 2) for n in range(FFT_SIZE)], np.uint8)
_TWIDDLES = np.exp(-2j * np.pi * np.arange(FFT_SIZE // 2) / FFT_SIZE).astype(np.complex64)


@kernel
def cut_windows(samples: Array, restart: Array, turn: float) -> Array:
    """One FFT window from each symbol's worth of samples, turned by `restart` and rid of a frequency error of `turn` a symbol."""
    spin, windows = np.empty(FFT_SIZE, np.complex64), np.empty((len(samples) // SYMBOL, FFT_SIZE), np.complex64)
    phasor, step = np.exp(0.5j * turn * FFT_SIZE / SYMBOL), np.exp(-1j * turn / SYMBOL)
    for n in range(FFT_SIZE):
        spin[n] = phasor
        phasor *= step
    for symbol in range(len(windows)):
        source, own = samples[symbol * SYMBOL : symbol * SYMBOL + FFT_SIZE], restart[symbol, 0]
        for n in range(FFT_SIZE):
            windows[symbol, n] = source[n] * spin[n] * own
    return windows


@kernel
def _transform(values: Array) -> None:
    """Radix 2, in place, from bit-reversed order."""
    for stage in range(7):
        half = 1 << stage
        for place in range(half):
            twiddle = _TWIDDLES[place << (6 - stage)]
            for top in range(place, FFT_SIZE, 2 * half):
                upper, lower = np.uint64(top), np.uint64(top + half)  # unsigned spares the check for a negative index
                turned = values[lower] * twiddle
                values[lower] = values[upper] - turned
                values[upper] += turned


@kernel
def blanked_carriers(windows: Array) -> Array:
    """Each window's 97 carriers, with impulses blanked. Their powers add up to the signal's."""
    weights = impulse_weights(windows.ravel(), _IMPULSE).reshape(windows.shape)
    carriers, values = np.empty((len(windows), CARRIERS), np.complex64), np.empty(FFT_SIZE, np.complex64)
    for symbol in range(len(windows)):
        for n in range(FFT_SIZE):
            scale = weights[symbol, n] / np.float32(FFT_SIZE)
            values[_BIT_REVERSED[n]] = complex(windows[symbol, n].real * scale, windows[symbol, n].imag * scale)
        _transform(values)
        for k in range(CARRIERS):
            carriers[symbol, k] = values[(k - CARRIERS // 2) & (FFT_SIZE - 1)]
    return carriers
