"""From samples to carriers. A frame has few symbols, so a library FFT would cost more in calls than in arithmetic."""

import numpy as np

from gridsniff.dsp.blocks.impulses import impulse_weights
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE, OFFSETS, SYMBOL
from gridsniff.dsp.stream import Array

_IMPULSE = 9.0  # times the usual power; OFDM's own peaks stay below it
_HALF, _STAGES = FFT_SIZE // 2, 7
_PLACES = np.array([int(f"{n:07b}"[::-1], 2) for n in OFFSETS % FFT_SIZE], np.uint8)  # the output is bit-reversed
_ANGLES = -2 * np.pi / FFT_SIZE * np.array([np.arange(_HALF) >> stage << stage for stage in range(_STAGES)])
_TWIDDLES = np.stack((np.cos(_ANGLES), np.sin(_ANGLES)), axis=1).astype(np.float32)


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
def _butterflies(source: Array, twiddles: Array, target: Array) -> None:
    """One radix-2 stage in Pease's form, where every stage is the same long loop. Rows are real and imaginary parts."""
    for k in range(_HALF):
        real, imag = source[0, k] - source[0, k + _HALF], source[1, k] - source[1, k + _HALF]
        sums = source[0, k] + source[0, k + _HALF], source[1, k] + source[1, k + _HALF]
        turned = real * twiddles[0, k] - imag * twiddles[1, k], real * twiddles[1, k] + imag * twiddles[0, k]
        target[0, 2 * k], target[0, 2 * k + 1] = sums[0], turned[0]
        target[1, 2 * k], target[1, 2 * k + 1] = sums[1], turned[1]


@kernel
def blanked_carriers(windows: Array) -> Array:
    """Each window's 97 carriers, with impulses blanked. Their powers add up to the signal's."""
    weights = impulse_weights(windows.ravel(), _IMPULSE).reshape(windows.shape)
    carriers = np.empty((len(windows), CARRIERS), np.complex64)
    even, odd = np.empty((2, FFT_SIZE), np.float32), np.empty((2, FFT_SIZE), np.float32)
    for symbol in range(len(windows)):
        for n in range(FFT_SIZE):
            scale = weights[symbol, n] / np.float32(FFT_SIZE)
            even[0, n], even[1, n] = windows[symbol, n].real * scale, windows[symbol, n].imag * scale
        for stage in range(0, _STAGES - 1, 2):
            _butterflies(even, _TWIDDLES[stage], odd)
            _butterflies(odd, _TWIDDLES[stage + 1], even)
        _butterflies(even, _TWIDDLES[_STAGES - 1], odd)
        for k in range(CARRIERS):
            carriers[symbol, k] = complex(odd[0, _PLACES[k]], odd[1, _PLACES[k]])
    return carriers


@kernel
def cut_carriers(samples: Array, restart: Array, turn: float) -> Array:
    return blanked_carriers(cut_windows(samples, restart, turn))
