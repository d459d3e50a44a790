"""Correlates the phases of a stream's samples with known waveforms, by overlap-save."""

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, conjugate, load, load_split, power, root, store, store_split
from gridsniff.dsp.stream import Array


def matched_spectra(waveforms: Array, size: int) -> Array:
    """Shape (waveform, size), scaled so that a perfect match of unit samples gives 1."""
    spectra = np.fft.fft(waveforms, size) / size / np.abs(waveforms).sum(axis=1, keepdims=True)
    return fft.split(spectra).reshape(-1, size)


@kernel
def _phase_powers(samples: Array, hop: int, matched: Array, turns: Array, powers: Array, first: int) -> None:
    """Only powers are wanted, so a forward transform of the conjugate serves as the inverse."""
    size, width = matched.shape[1], powers.shape[1]
    work, spectrum = np.empty(2 * size, np.complex64), np.empty(size, np.complex64)
    for start in range(0, width - first, hop):
        for which in range(-1, len(matched)):  # the samples' own spectrum comes first
            for n in range(0, size, LANES):
                if which < 0:
                    values = load(samples, start + n)
                    store_split(work, n, values * (1.0 / root(power(values) + 1e-36)))
                else:
                    store_split(work, n, load_split(spectrum, n) * load_split(matched, which * size + n))
            source = fft.in_work(work, size, turns)
            for n in range(0, size if which < 0 else hop, LANES):
                if which < 0:
                    store_split(spectrum, n, conjugate(load_split(work, source + n)))
                else:
                    store(powers, which * width + first + start + n, power(load_split(work, source + n)))


def append_phase_powers(held: Array, samples: Array, hops: int, hop: int, matched: Array) -> Array:
    """`held`, of shape (waveform, n), and then the squared correlation at `hops` x `hop` places. `hop` is in whole lanes."""
    powers = np.empty((len(held), held.shape[1] + hops * hop), np.float32)
    powers[:, : held.shape[1]] = held
    _phase_powers(samples, hop, matched, fft.twiddles(matched.shape[1]), powers, held.shape[1])
    return powers
