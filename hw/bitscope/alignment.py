"""Finds where two scopes' windows show the same moment."""

import math
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.stream import Array

_LONGEST_S = 0.008  # of the overlap; more adds little
_FEWEST = 48
_FADE = (np.sin(np.linspace(0, np.pi / 2, _FEWEST)) ** 2).astype(np.float32)
_MAIN_LOBE_S = 100e-6
_CLEARANCE = 1.6  # of the peak over the next highest
_LIKENESS = 0.5  # the least correlation coefficient; one frame's tail can resemble the next one's head


@dataclass(frozen=True)
class Match:
    earlier_at: float  # this sample of the earlier window ...
    later_at: float  # ... is this sample of the later one
    gain: float  # earlier over later


def _spectrum(samples: Array, size: int) -> Array:
    """With faded ends, since a tone that is cut off sharply spreads over every bin."""
    faded = samples.copy()
    faded[: len(_FADE)] *= _FADE
    faded[-len(_FADE) :] *= _FADE[::-1]
    return np.fft.rfft(faded, size, norm="ortho")


def _lag(first: Array, second: Array, lowest: int, highest: int, lobe: int) -> float | None:
    """The lag in a range at which first[n + lag] is second[n]; None unless it stands out."""
    size = 1 << (max(len(first) - lowest, len(second) + highest) - 1).bit_length()
    cross = _spectrum(first, size) * _spectrum(second, size).conj()
    strength = np.abs(cross)
    limit = np.inf
    for _ in range(3):
        limit = 8 * np.minimum(strength, limit).mean()
    if not limit > 0:
        return None
    cross *= limit / np.maximum(strength, limit)  # a tone would match at every cycle
    scores = np.fft.irfft(cross, 2 * size).take(np.arange(2 * lowest, 2 * highest), mode="wrap")
    peak = int(scores.argmax())
    if not 4 * lobe < peak < len(scores) - 4 * lobe:  # on the slope of something beyond the range
        return None
    height = scores[peak]
    scores[max(0, peak - 2 * lobe) : peak + 2 * lobe] = 0
    if height < _CLEARANCE * np.abs(scores).max():
        return None
    lag, omega = lowest + peak / 2, np.arange(len(cross), dtype=np.float32) * np.float32(2 * np.pi / size)
    for _ in range(2):  # Newton's method on the band-limited correlation
        angles = omega * np.float32(lag)
        turned = cross * (np.cos(angles) + 1j * np.sin(angles))
        lag -= float(turned.imag @ omega) / float(turned.real @ (omega * omega))
    return lag if abs(lag - lowest - peak / 2) < 1 else None


def align(earlier: Array, later: Array, guess: float, doubt: int, rate_hz: float) -> Match | None:
    """`guess` is the sample of `earlier` at which `later` starts, give or take `doubt`."""
    start = round(guess)
    # Work on the middle of a long overlap, where the seam will be.
    skip = max(0, -start, (len(earlier) - start - round(_LONGEST_S * rate_hz)) // 2)
    length = min(len(earlier) - start - skip + doubt, round(_LONGEST_S * rate_hz))
    begin = max(0, start + skip - doubt)
    # Differences have no offset and little hum.
    first, second = (
        np.diff(earlier[begin : start + skip + length + doubt]),
        np.diff(later[skip : skip + max(length, 0)]),
    )
    # At either end of the range the two cuts coincide, and the cut ends of a tone would match.
    lobe = round(_MAIN_LOBE_S * rate_hz)
    middle, reach = start + skip - begin, doubt - 2 * lobe
    lowest, highest = middle - reach, min(middle + reach, len(first) - _FEWEST)
    if min(len(first), len(second), highest - lowest) < _FEWEST:
        return None
    lag = _lag(first, second, lowest, highest, lobe)
    if lag is None:
        return None
    whole = math.floor(lag)
    first, second = first[max(0, whole) :], second[max(0, -whole) :]
    if (count := min(len(first) - 1, len(second))) < _FEWEST:
        return None
    second, between = second[:count], first[:count] + np.diff(first[: count + 1]) * np.float32(lag - whole)
    if not between @ second > _LIKENESS * math.sqrt((between @ between) * (second @ second)):
        return None
    energies = first[:count] ** 2, second**2
    # The clocks differ, so the lag holds only where the signal that gave it was.
    centre = max(0, -whole) + float(energies[1] @ np.arange(count) / energies[1].sum())
    return Match(begin + lag + centre, skip + centre, float(energies[0].sum() / energies[1].sum()) ** 0.5)
