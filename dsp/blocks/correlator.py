"""Correlates a stream with known waveforms, by overlap-save.

The transforms are radix-2 in Pease's form, where every stage is the same long loop and so vectorises. Their bit-reversed
order cancels between the two. Rows of the work arrays are real and imaginary parts.
"""

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

SIZE = 512
_HALF, _STAGES = SIZE // 2, 9
_ANGLES = -2 * np.pi / SIZE * np.array([np.arange(_HALF) >> stage << stage for stage in range(_STAGES)])
_TWIDDLES = np.stack((np.cos(_ANGLES), np.sin(_ANGLES)), axis=1).astype(np.float32)
_REVERSED = [int(f"{n:09b}"[::-1], 2) for n in range(SIZE)]


def matched_spectra(waveforms: Array) -> Array:
    """Shape (waveform, 2, SIZE), scaled so that a perfect match of unit samples gives 1."""
    spectra = np.conj(np.fft.fft(waveforms, SIZE))[:, _REVERSED] / SIZE / waveforms.shape[1]
    return np.ascontiguousarray(np.stack((spectra.real, spectra.imag), axis=1), np.float32)


@kernel
def _forward(source: Array, twiddles: Array, target: Array) -> None:
    for k in range(_HALF):
        a, b, c, d = source[k], source[SIZE + k], source[k + _HALF], source[SIZE + k + _HALF]
        cos, sin = twiddles[k], twiddles[_HALF + k]
        target[2 * k], target[2 * k + 1] = a + c, (a - c) * cos - (b - d) * sin
        target[SIZE + 2 * k], target[SIZE + 2 * k + 1] = b + d, (a - c) * sin + (b - d) * cos


@kernel
def _backward(source: Array, twiddles: Array, target: Array) -> None:
    for k in range(_HALF):
        a, c, b, d = source[2 * k], source[2 * k + 1], source[SIZE + 2 * k], source[SIZE + 2 * k + 1]
        cos, sin = twiddles[k], twiddles[_HALF + k]
        real, imag = c * cos + d * sin, d * cos - c * sin
        target[k], target[k + _HALF] = a + real, a - real
        target[SIZE + k], target[SIZE + k + _HALF] = b + imag, b - imag


@kernel
def _phase_powers(values: Array, hop: int, matched: Array, twiddles: Array, powers: Array, first: int) -> None:
    even, odd, spectrum = np.empty(2 * SIZE, np.float32), np.empty(2 * SIZE, np.float32), np.empty(2 * SIZE, np.float32)
    for block in range((powers.shape[1] - first) // hop):
        source = values[2 * block * hop :]
        for n in range(SIZE):
            real, imag = source[2 * n], source[2 * n + 1]
            scale = np.float32(1) / np.sqrt(real * real + imag * imag + np.float32(1e-36))
            even[n], even[SIZE + n] = real * scale, imag * scale
        for stage in range(0, _STAGES - 1, 2):
            _forward(even, twiddles[stage], odd)
            _forward(odd, twiddles[stage + 1], even)
        _forward(even, twiddles[_STAGES - 1], spectrum)
        for which in range(len(matched)):
            own, target = matched[which], powers[which, first + block * hop :]
            for n in range(SIZE):
                real, imag, x, y = spectrum[n], spectrum[SIZE + n], own[n], own[SIZE + n]
                even[n], even[SIZE + n] = real * x - imag * y, real * y + imag * x
            for stage in range(_STAGES - 1, 0, -2):
                _backward(even, twiddles[stage], odd)
                _backward(odd, twiddles[stage - 1], even)
            _backward(even, twiddles[0], odd)
            for n in range(hop):
                target[n] = odd[n] * odd[n] + odd[SIZE + n] * odd[SIZE + n]


def append_phase_powers(held: Array, samples: Array, hops: int, hop: int, matched: Array) -> Array:
    """`held`, of shape (waveform, n), and then the squared correlation of the samples' phases at `hops` x `hop` places."""
    powers = np.empty((len(held), held.shape[1] + hops * hop), np.float32)
    powers[:, : held.shape[1]] = held
    _phase_powers(
        samples.view(np.float32),
        hop,
        matched.reshape(len(held), -1),
        _TWIDDLES.reshape(_STAGES, -1),
        powers,
        held.shape[1],
    )
    return powers
