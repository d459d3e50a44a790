"""Finds a signal from nothing: mode and guard, symbol timing, carrier offset, and the pilots' phase."""

from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.isdbt.layout import GUARDS, MODES, RATE_HZ, Geometry
from gridsniff.dsp.stream import Array

SAMPLES = 1 << 16
MAX_OFFSET_HZ = 24e3
_LEAST_SIGMAS = 7.0
_LEAST_PILOT_COHERENCE = 0.3


@dataclass(frozen=True)
class Found:
    geometry: Geometry
    body: float  # where the first symbol's useful part starts
    offset: float  # the carrier's, in cycles a sample
    pattern: int  # the first symbol's number mod 4
    correlation: Array  # of the guard, over one symbol's length


def _guard_correlation(products: Array, geometry: Geometry) -> Array:
    """Summed over all symbols, by where the guard would start."""
    folded = products[: len(products) // geometry.symbol * geometry.symbol].reshape(-1, geometry.symbol).sum(axis=0)
    running = np.cumsum(np.concatenate(([0], folded, folded[: geometry.guard])))
    sums: Array = running[geometry.guard : geometry.guard + geometry.symbol] - running[: geometry.symbol]
    # A tone correlates everywhere, a guard in one place.
    return sums - complex(np.median(sums.real), np.median(sums.imag))


def _whole_offset(spectra: Array, geometry: Geometry) -> tuple[int, int, float]:
    """In carriers; the pilots' pattern; and how well the pilots repeat. TMCC and AC settle what the pilots leave open."""
    unit = spectra * (1 / (np.abs(spectra) + np.float32(1e-30)))
    binary = ((unit[1:] * unit[:-1].conj()) ** 2).mean(axis=0)
    repeats = np.array([(unit[n + 4 :: 4] * unit[n:-4:4].conj()).mean(axis=0) for n in range(4)])
    reach = int(MAX_OFFSET_HZ / RATE_HZ * geometry.fft_size) + 1
    bins = geometry.offsets + np.arange(-reach, reach + 1)[:, None]
    signalling = np.abs(binary[bins[:, geometry.signalling]].mean(axis=1))
    sums = [
        sum(repeats[n, bins[:, 3 * ((pattern + n) % 4) :: 12]].mean(axis=1) for n in range(4)) for pattern in range(4)
    ]
    pilots = np.abs(sums) / 4
    pattern, place = divmod(int((pilots + signalling).argmax()), len(bins))
    return place - reach, pattern, float(pilots[pattern, place])


def acquire(samples: Array) -> Found | None:
    samples = samples * np.float32(1 / (np.sqrt(np.vdot(samples, samples).real / len(samples)) + 1e-30))
    candidates = []
    for mode in MODES:
        size = Geometry(mode, 4).fft_size
        products = samples[size:] * samples[:-size].conj()
        for geometry in (Geometry(mode, ratio) for ratio in GUARDS):
            terms = len(products) // geometry.symbol * geometry.guard
            correlation = _guard_correlation(products, geometry) / terms
            candidates.append((float(np.abs(correlation).max()) * terms**0.5, geometry, correlation))
    sigmas, geometry, correlation = max(candidates, key=lambda candidate: candidate[0])
    if sigmas < _LEAST_SIGMAS:
        return None
    start, size = int(np.abs(correlation).argmax()), geometry.fft_size
    fraction = float(np.angle(correlation[start])) / (2 * np.pi * size)
    turned = Mixer(-fraction, 1.0).process(samples)[start + geometry.guard // 2 :]
    windows = turned[: len(turned) // geometry.symbol * geometry.symbol].reshape(-1, geometry.symbol)[:, :size]
    shift, pattern, coherence = _whole_offset(fft.transform(windows, fft.flat(size)), geometry)
    if coherence < _LEAST_PILOT_COHERENCE:
        return None
    return Found(geometry, float(start + geometry.guard), fraction + shift / size, pattern, np.abs(correlation))
