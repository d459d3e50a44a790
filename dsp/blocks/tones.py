"""Removes steady tones from a noise-like signal by cutting them out of a fine spectrum."""

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.phasors import phasors
from gridsniff.dsp.blocks.power import trimmed_mean
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, load, power, store, total, where_above
from gridsniff.dsp.stream import Array

HOP = 2048
_SIZE = 2 * HOP
_WINDOW = (np.sin(np.pi * np.arange(_SIZE) / _SIZE) ** 2).astype(np.float32)
_BAND = 128  # bins that share one estimate of the floor
_BANDS = _SIZE // _BAND
_PEAK, _SKIRT = 45.0, 3.0  # times the floor; an OFDM pilot that never changes stays below the first
_SIDEBAND, _NEAREST, _FARTHEST = 5.0, 4, 8  # times the floor; and in bins from the tone
_PEER, _LEAST_PEER, _MOST_PEERS = 0.05, 12.0, 5
_BUSY_CALLS = 16
_SINUSOID = 18.0  # times the mean bin


@kernel
def _count_peers(powers: Array, peak: int, least: float) -> int:
    """How many lines within half a band come near this one's height, and over `least`, which noise does not reach."""
    count = 0
    for n in range(peak + _SIZE - _BAND // 2, peak + _SIZE + _BAND // 2):
        here = powers[n % _SIZE]
        count += here > max(_PEER * powers[peak], least) and powers[(n - 1) % _SIZE] < here >= powers[(n + 1) % _SIZE]
    return count


@kernel
def _mark_sidebands(powers: Array, marked: Array, peak: int, least: float) -> None:
    """A tone that swells with the mains has a weaker line 100 or 120 Hz away on both sides."""
    for away in range(_NEAREST, _FARTHEST + 1):
        below, above = peak + _SIZE - away - 1, peak + away
        lower = max(powers[below % _SIZE], powers[(below + 1) % _SIZE])
        if min(lower, max(powers[above % _SIZE], powers[(above + 1) % _SIZE])) > least:
            for n in range(2):
                marked[(below + n) % _SIZE] = marked[(above + n) % _SIZE] = True


@kernel
def _mark_tones(spectrum: Array, marked: Array, is_beside_sweep: bool) -> int:
    powers, floors, found = np.empty(_SIZE, np.float32), np.empty(_BANDS, np.float32), 0
    for band in range(_BANDS):
        for n in range(band * _BAND, (band + 1) * _BAND, LANES):
            store(powers, n, power(load(spectrum, n)))
        floors[band] = trimmed_mean(powers, band * _BAND, _BAND, 6.0)
    for band in range(_BANDS):
        # The higher neighbour, so that the edge of a signal's band is no tone.
        floor = max(floors[band], max(floors[band - 1], floors[(band + 1) % _BANDS]))
        for run in range(band * _BAND, (band + 1) * _BAND, LANES):
            for peak in range(run, run + LANES if total(where_above(load(powers, run), _PEAK * floor, 1, 0)) else 0):
                if powers[peak] > _PEAK * floor and not marked[peak]:
                    if is_beside_sweep and _count_peers(powers, peak, _LEAST_PEER * floor) > _MOST_PEERS:
                        continue
                    found += 1
                    for direction in (-1, 1):
                        n = peak
                        while powers[n % _SIZE] > _SKIRT * floor and abs(n - peak) < _BAND:
                            marked[n % _SIZE] = True
                            n += direction
                    _mark_sidebands(powers, marked, peak, _SIDEBAND * floor)
    return found


def without_sinusoids(rows: Array, period: int, most: int = 8) -> Array:
    """Fit and subtract the sinusoids that stand out of noise. Rows start `period` samples apart."""
    count, width = rows.shape
    size = 2 << (count * period - 1).bit_length()
    spread = np.zeros(size, np.complex64)
    for _ in range(most):
        spread[: count * period].reshape(count, period)[:, :width] = rows
        heights = np.abs(fft.transform(spread, fft.flat(size, size**-0.5)))
        peak = int(heights.argmax())
        before, here, after = heights.take([peak - 1, peak, peak + 1], mode="wrap").tolist()
        if here * here * size <= _SINUSOID * np.vdot(rows, rows).real:
            break
        cycles = (peak + (after - before) / (4 * here - 2 * (before + after) + 1e-30)) / size
        wave = phasors(0.0, 2 * np.pi * cycles, count * period).reshape(count, period)[:, :width]
        rows = rows - wave * (np.vdot(wave, rows) / rows.size)
    return rows


def _spectrum(two_hops: Array) -> Array:
    return fft.transform(two_hops.ravel(), _WINDOW)


class ToneRemover:
    """Finishes whole hops, one hop late."""

    def __init__(self, most: int = _SIZE) -> None:
        """More than `most` tones at once are taken for a signal's own carriers, and left alone."""
        self._most = most
        self._held: Array = np.zeros(HOP, np.complex64)
        self._held_tones: Array | None = None  # still to be taken out of the hop that is held
        self._busy = 2  # a short segment is searched whole
        self._calls, self._is_first = 0, True
        # A sweep that repeats has a dense spectrum of lines. To cut some of them out would smear it over time.
        self.is_beside_sweep = False

    @property
    def is_busy(self) -> bool:
        return self._busy > 0

    def _looks(self, hops: Array) -> list[Array]:
        """The spectrum of each two hops; or none, if the last two show no tone."""
        self._busy, self._calls = max(0, self._busy - 1), self._calls + 1
        # On a line with no tone, one look in two calls is enough to notice when one comes.
        if len(hops) < 2 or not (self._busy or self._calls % 2):
            return []
        last = _spectrum(hops[-2:])
        if self._busy or 0 < _mark_tones(last, np.zeros(_SIZE, np.bool_), self.is_beside_sweep) <= self._most:
            return [*(_spectrum(hops[n : n + 2]) for n in range(len(hops) - 2)), last]
        return []

    def _clean(self, joined: Array) -> int:
        """In place, on the held samples and the new ones. Returns how many from the start are finished."""
        whole = len(joined) - len(joined) % HOP
        hops = joined[:whole].reshape(-1, HOP)
        self._held = joined[whole - HOP :].copy()
        looks = self._looks(hops)
        if len(hops) > 1 and self._held_tones is not None:
            hops[0] -= self._held_tones
            self._held_tones = None
        for n, spectrum in enumerate(looks):
            marked = np.zeros(_SIZE, np.bool_)
            if 0 < _mark_tones(spectrum, marked, self.is_beside_sweep) <= self._most:
                self._busy = _BUSY_CALLS
                spectrum *= marked
                found = fft.transform(spectrum, fft.flat(_SIZE, 1 / _SIZE), inverse=True).reshape(2, HOP)
                hops[n : n + 2] -= found
                self._held_tones = found[1] if n == len(looks) - 1 else None
        return whole - HOP

    def onto(self, buffer: SampleBuffer, *pieces: Array) -> int:
        """Adds the finished samples to the buffer, and returns their count."""
        room = buffer.spare(len(self._held) + sum(map(len, pieces)))
        np.concatenate((self._held, *pieces), out=room)
        count = self._clean(room)
        if count and self._is_first:  # the hop of zeros that was held at first
            room[:-HOP], count, self._is_first = room[HOP:], count - HOP, False
        buffer.claim(count)
        return count
