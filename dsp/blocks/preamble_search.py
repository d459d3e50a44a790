"""Finds a burst by its known symbols, whatever the carrier's offset; then its exact timing, frequency and gain."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gridsniff.dsp.blocks.fft import flat, transform
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.pulses import matched_table
from gridsniff.dsp.blocks.resampler import ONE, interpolate
from gridsniff.dsp.stream import Array

_STEPS = 4  # looks in each symbol
_LEAST_SCORE = 0.45
_FINE_GRID, _SHIFTS = 2048, 8  # frequencies, and places in a symbol


@dataclass(frozen=True)
class Burst:
    position: float  # of the first known symbol's peak
    cycles: float  # the carrier, in cycles a sample
    gain: complex  # once a mixer that starts at the samples' start has removed the carrier
    fit: float  # the share of the power that the known symbols explain


def matched(samples: Array, samples_per_symbol: float, rolloff: float, first: float, step: float, most: int) -> Array:
    """The matched filter's output at up to `most` positions."""
    table, before = matched_table(samples_per_symbol, rolloff)
    room = (len(samples) - table.shape[1] // 2 - 1 - (first - before)) / step
    count = max(0, min(most, int(room))) if first >= before else 0
    return interpolate(np.ascontiguousarray(samples), table, round((first - before) * ONE), round(step * ONE), count)


@lru_cache(maxsize=16)
def _pattern_spectrum(known_bytes: bytes, size: int) -> Array:
    """Conjugated, of the steps between the known symbols."""
    known, pattern = np.frombuffer(known_bytes, np.complex64), np.zeros(size, np.complex64)
    pattern[: (len(known) - 1) * _STEPS : _STEPS] = known[1:] * known[:-1].conj()
    return transform(pattern, flat(size)).conj()


def search(samples: Array, samples_per_symbol: float, rolloff: float, known: Array) -> tuple[Array, Array]:
    """Correlates each symbol's step from the last, which a frequency offset turns but does not blur.

    Returns positions, and for each a score of size up to 1 whose angle is the offset in radians a symbol.
    """
    first, step = float(matched_table(samples_per_symbol, rolloff)[1]), samples_per_symbol / _STEPS
    filtered = matched(samples, samples_per_symbol, rolloff, first, step, len(samples))
    steps, span = filtered[_STEPS:] * filtered[:-_STEPS].conj(), (len(known) - 1) * _STEPS
    if (count := len(steps) - span) < 1:
        return np.empty(0), np.empty(0, np.complex64)
    padded = np.zeros(size := 1 << max(6, (len(steps) - 1).bit_length()), np.complex64)
    padded[: len(steps)] = steps
    spectrum = transform(padded, flat(size)) * _pattern_spectrum(known.astype(np.complex64).tobytes(), size)
    correlation = transform(spectrum, flat(size, 1 / size), inverse=True)[:count]
    running = np.cumsum(np.abs(steps), dtype=float)
    sizes = (running[span:] - running[:count]) / _STEPS
    return first + step * np.arange(count), correlation * (1 / (sizes + (1e-4 * sizes.max() + 1e-30)))


def peaks(scores: Array, known_count: int) -> list[int]:
    """Known symbols that repeat also match a little earlier and later, so only the highest nearby counts."""
    sizes = np.abs(scores)
    high = np.flatnonzero(sizes > _LEAST_SCORE).tolist()
    return [n for n in high if sizes[n] == sizes[max(0, n - known_count * _STEPS) : n + known_count * _STEPS].max()]


def _looks(samples: Array, samples_per_symbol: float, rolloff: float, first: float, step: float, count: int) -> Array:
    """`matched`, with zeros where the samples do not reach."""
    found = matched(samples, samples_per_symbol, rolloff, first, step, count)
    return found if len(found) == count else np.pad(found, (0, count - len(found)))


def refine(
    samples: Array, samples_per_symbol: float, rolloff: float, known: Array, position: float, cycles: float
) -> Burst | None:
    unknown, spacing = known.conj().astype(np.complex64), samples_per_symbol / _SHIFTS

    # One run of the filter gives each of the shifts, from half a symbol early to half a symbol late.
    first, count = position - samples_per_symbol / 2, min(len(known), _FINE_GRID)
    looks = _looks(
        Mixer(-cycles, 1.0).process(samples), samples_per_symbol, rolloff, first, spacing, len(known) * _SHIFTS + 1
    )
    padded = np.zeros((_SHIFTS + 1, _FINE_GRID), np.complex64)
    padded[:-1, :count] = looks[: count * _SHIFTS].reshape(count, _SHIFTS).T * unknown[:count]
    padded[-1, :count] = looks[_SHIFTS::_SHIFTS][:count] * unknown[:count]
    spectra = transform(padded, flat(_FINE_GRID))
    row, column = divmod(int(np.abs(spectra[1:-1]).argmax()), _FINE_GRID)
    early, best, late = map(abs, spectra[row : row + 3, column].tolist())
    if best <= max(early, late):
        return None
    position = first + spacing * (row + 1 + (late - early) / (4 * best - 2 * (early + late)))
    cycles += ((column / _FINE_GRID + 0.5) % 1 - 0.5) / samples_per_symbol
    mixed = Mixer(-cycles, 1.0).process(samples)
    symbols = _looks(mixed, samples_per_symbol, rolloff, position, samples_per_symbol, len(known)) * unknown
    gain = complex(symbols.sum()) / len(known)
    return Burst(position, cycles, gain, abs(gain) ** 2 * len(known) / (float(np.vdot(symbols, symbols).real) + 1e-36))
