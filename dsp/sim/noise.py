"""The noise of real lines, as the literature models it. A source's own frequencies are drawn from the seed.

tone       one steady line
comb       harmonics of 15 to 21 kHz, which swell with the mains
swept      a line that falls from about 115 kHz at the mains' zero crossing to about 50 kHz at its peak
wandering  a line that moves 4 kHz either way, some 200 times a second
cyclic     each half cycle is 69 % quiet, 28 % a hump of noise some 15 kHz wide, and 3 % a white burst
bursts     40 a second at random, of 0.1 to 1 ms and from 18 dB under the level up to it
street     a floor that falls by 0.5 dB a kilohertz, with comb, swept, cyclic and bursts each 10 dB down; and
               while the cyclic noise is loud, the channel is 5 dB weaker and 40 degrees ahead
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments, NoiseSource, gaussian
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array

USUAL_DB = {"tone": 20.0, "comb": 22.0, "swept": 24.0, "wandering": 23.0, "cyclic": 26.0, "bursts": 32.0, "street": 0.0}
_DRIFT_S = 40.0  # the period of the mains' wander
_BURSTS_PER_S = 40.0
_RESOLUTION_HZ, _MOST_TAPS = 5e3, 256  # of the filters that colour noise
_QUIET_FROM = 0.89  # puts the loud part of a half cycle about the zero crossing
_SWITCHED = np.complex64(0.55 * np.exp(0.68j))


class _Model:
    """Each kind's method gives samples whose power, or whose loudest power in the band, is 1."""

    def __init__(self, rate_hz: float, center_hz: float | None, band: tuple[float, float], seed: list[int]) -> None:
        self._rate_hz, self._center_hz, self._band = rate_hz, center_hz, band
        # numpy ignores a seed's trailing zeros, so without the 1 the first source would repeat the floor's own noise.
        random, self._random = np.random.default_rng(seed), np.random.default_rng([*seed, 1])
        middle_hz, width_hz = band
        self.figures = {
            "frequency_hz": middle_hz + width_hz * random.uniform(-0.3, 0.3),
            "step_hz": random.uniform(15e3, 21e3),
            "low_hz": random.uniform(47e3, 53e3),
            "high_hz": random.uniform(110e3, 118e3),
            "span_hz": 8e3,
        }
        self._dither_hz, self._teeth_db, self._phases = (
            random.uniform(170, 230),
            random.uniform(-8, 0, 5),
            random.random(5),
        )
        self._cycles, self._tail = 0.0, np.zeros(2 * round(min(rate_hz / _RESOLUTION_HZ, _MOST_TAPS) / 2))
        self._bursts: list[tuple[float, float, float]] = [(0.0, 0.0, 0.0)]  # start, end and amplitude

    def _line(self, cycles: Array, frequency_hz: Array | float, times_s: Array) -> Array:
        """Silent where it lies outside what is sampled."""
        is_sampled = np.abs(frequency_hz - (self._center_hz or 0)) < self._rate_hz / 2
        angles = (2 * np.pi * ((cycles - (self._center_hz or 0) * times_s) % 1)).astype(np.float32)
        line: Array = (
            np.float32(2**0.5) * np.cos(angles) if self._center_hz is None else np.exp(1j * angles)
        ) * is_sampled
        return line

    def _moving(self, frequency_hz: Array, times_s: Array) -> Array:
        cycles = self._cycles + np.cumsum(frequency_hz) / self._rate_hz
        self._cycles = cycles[-1] % 1
        return self._line(cycles, frequency_hz, times_s)

    def _white(self, count: int) -> Array:
        is_complex = self._center_hz is not None
        return gaussian(self._random, count, is_complex) * math.sqrt(self._rate_hz / self._band[1] / (2 - is_complex))

    def _coloured(self, count: int, level_db: Callable[[Array], Array]) -> Array:
        """White noise through a filter whose gain depends on the kilohertz from the band's middle."""
        size = len(self._tail) + 1
        frequencies_hz = np.abs(np.fft.fftfreq(size, 1 / self._rate_hz) + (self._center_hz or 0))
        taps = np.fft.fftshift(np.fft.ifft(10 ** (level_db((frequencies_hz - self._band[0]) / 1e3) / 20)))
        joined = np.concatenate((self._tail, self._white(count)))
        self._tail = joined[count:]
        return np.convolve(joined, taps.real if self._center_hz is None else taps, "valid")

    def sloped(self, times_s: Array, half_cycles: Array) -> Array:
        """Its power is 1 in the band's middle."""
        return self._coloured(len(times_s), lambda away: np.minimum(-0.52 * away, 18))

    def tone(self, times_s: Array, half_cycles: Array) -> Array:
        return self._line(self.figures["frequency_hz"] * times_s, self.figures["frequency_hz"], times_s)

    def comb(self, times_s: Array, half_cycles: Array) -> Array:
        total = np.zeros(len(times_s), np.float32 if self._center_hz is None else np.complex64)
        for order, (level_db, phase) in enumerate(zip(self._teeth_db, self._phases, strict=True), 2):
            frequency_hz = order * self.figures["step_hz"]
            total += 10 ** (level_db / 20) * self._line(frequency_hz * times_s + phase, frequency_hz, times_s)
        comb: Array = total * (1 + 0.6 * np.cos(2 * np.pi * half_cycles))
        return comb

    def swept(self, times_s: Array, half_cycles: Array) -> Array:
        voltage, high_hz = np.abs(np.sin(np.pi * half_cycles)), self.figures["high_hz"]
        swept: Array = self._moving(high_hz - (high_hz - self.figures["low_hz"]) * voltage, times_s) * (
            0.55 + 0.67 * voltage
        )
        return swept

    def wandering(self, times_s: Array, half_cycles: Array) -> Array:
        away_hz = self.figures["span_hz"] / 2 * np.sin(2 * np.pi * self._dither_hz * times_s)
        return self._moving(self.figures["frequency_hz"] + away_hz, times_s)

    def cyclic(self, times_s: Array, half_cycles: Array) -> Array:
        phase = (half_cycles + _QUIET_FROM) % 1
        coloured = self._coloured(len(times_s), lambda away: np.maximum(-0.055 * (away + 7.5) ** 2, -16) - 1.2)
        return np.where(phase < 0.69, 0, np.where(phase < 0.97, coloured, self._white(len(times_s))))

    def bursts(self, times_s: Array, half_cycles: Array) -> Array:
        while self._bursts[-1][0] < times_s[-1]:
            start_s = self._bursts[-1][0] + self._random.exponential(1 / _BURSTS_PER_S)
            self._bursts.append(
                (start_s, start_s + self._random.uniform(1e-4, 1e-3), 10 ** self._random.uniform(-0.9, 0))
            )
        self._bursts, sizes = [one for one in self._bursts if one[1] >= times_s[0]], np.zeros(len(times_s), np.float32)
        for start_s, end_s, size in self._bursts:
            sizes[slice(*np.searchsorted(times_s, (start_s, end_s)))] = size
        bursts: Array = sizes * self._white(len(times_s))
        return bursts


def mains_cycles(line: Impairments, time_s: Any) -> Any:
    """The mains' phase at a time, or at each of several."""
    wander = line.mains_drift_hz * _DRIFT_S / (2 * np.pi) * (1 - np.cos(2 * np.pi * time_s / _DRIFT_S))
    return line.mains_hz * time_s + wander + 0.15


def _parts(source: NoiseSource) -> list[tuple[str, float]]:
    if source.kind not in USUAL_DB:
        raise InputError(f"there is no noise {source.kind!r}; choose from {', '.join(USUAL_DB)}")
    level_db = USUAL_DB[source.kind] if source.level_db is None else source.level_db
    if source.kind != "street":
        return [(source.kind, level_db)]
    return [
        ("sloped", level_db + 1),
        *((kind, level_db + USUAL_DB[kind] - 10) for kind in ("comb", "swept", "cyclic", "bursts")),
    ]


class LineNoise:
    """The sum of the impairments' sources, beside a signal of unit power. `band` is its middle and its width."""

    def __init__(
        self, impairments: Impairments, rate_hz: float, center_hz: float | None, band: tuple[float, float], seed: int
    ) -> None:
        if impairments.sources and math.isinf(impairments.snr_db):
            raise InputError("a source's level is counted from the noise floor, so give --snr too")
        self._impairments, self._rate_hz, self._position = impairments, rate_hz, 0
        self._parts: list[tuple[NoiseSource, Callable[[Array, Array], Array], float]] = []
        self.figures: list[dict[str, float]] = []  # of each part
        for source in impairments.sources:
            for kind, level_db in _parts(source):
                model = _Model(rate_hz, center_hz, band, [seed, len(self._parts)])
                self._parts.append((source, getattr(model, kind), 10 ** ((level_db - impairments.snr_db) / 20)))
                self.figures.append(model.figures)

    def _clock(self, count: int) -> tuple[Array, Array]:
        """The next samples' times, and their phases in half cycles."""
        times_s = (self._position + np.arange(count)) / self._rate_hz
        return times_s, 2 * mains_cycles(self._impairments, times_s)

    def switched(self, signal: Array) -> Array:
        """The complex signal that is about to be processed, through a street's channel."""
        for source in self._impairments.sources:
            if source.kind == "street":
                times_s, half_cycles = self._clock(len(signal))
                is_on = (source.since_s <= times_s) & (times_s < source.until_s)
                signal = np.where(is_on & ((half_cycles + _QUIET_FROM) % 1 >= 0.69), _SWITCHED * signal, signal)
        return signal

    def process(self, samples: Array) -> Array:
        if not self._parts or not len(samples):
            return samples
        times_s, half_cycles = self._clock(len(samples))
        self._position += len(samples)
        for source, make, amplitude in self._parts:
            if source.since_s <= times_s[-1] and times_s[0] < source.until_s:
                is_on = (source.since_s <= times_s) & (times_s < source.until_s)
                samples = samples + (amplitude * make(times_s, half_cycles) * is_on).astype(samples.dtype)
        return samples
