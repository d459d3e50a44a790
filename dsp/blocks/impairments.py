"""What a line or a radio path does to a signal."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.stream import Array

IMPULSE_DECAY_S = 15e-6


@dataclass(frozen=True)
class NoiseSource:
    """One of the kinds in sim/noise.py."""

    kind: str
    level_db: float | None = None  # over the white floor in the signal's band; None for the kind's usual one
    since_s: float = 0.0
    until_s: float = math.inf


@dataclass(frozen=True)
class Impairments:
    """Levels are in dB against the signal's mean power."""

    snr_db: float = math.inf  # in the signal's own band
    echoes: tuple[tuple[float, float], ...] = ()  # delay in seconds, level
    tones: tuple[tuple[float, float], ...] = ()  # frequency in hertz, level
    impulse_db: float | None = None  # the peak of a burst at each zero crossing of the mains
    clock_ppm: float = 0.0  # positive: the receiver samples too fast
    offset_hz: float = 0.0
    mains_hz: float = 50.0
    swell_db: float = 0.0  # the noise is so much higher for a fifth of each half-cycle
    sources: tuple[NoiseSource, ...] = ()  # on a power line
    mains_drift_hz: float = 0.0  # for those, the mains wanders this far either way


CLEAN = Impairments()


def gaussian(random: np.random.Generator, count: int, is_complex: bool) -> Array:
    """Noise of unit power."""
    if is_complex:
        # Box and Muller's way, which numpy vectorises. With 32 bits the tail is true down to a chance of 1e-10.
        uniform = (random.bit_generator.random_raw(count).view(np.uint32).astype(np.float32) + 0.5) * 2.0**-32
        sizes, angles = np.sqrt(-np.log(uniform[::2].copy())), uniform[1::2] * (2 * np.pi)
        noise = np.empty(count, np.complex64)
        np.multiply(sizes, np.cos(angles), out=noise.real)
        np.multiply(sizes, np.sin(angles), out=noise.imag)
        return noise
    return random.standard_normal(count, np.float32)


class Echoes:
    """Delays are rounded to whole samples; each echo keeps the carrier phase of its exact delay."""

    def __init__(self, echoes: tuple[tuple[float, float], ...], rate_hz: float, carrier_hz: float) -> None:
        self._paths = [
            (round(delay_s * rate_hz), 10 ** (level_db / 20) * complex(np.exp(-2j * np.pi * carrier_hz * delay_s)))
            for delay_s, level_db in ((0.0, 0.0), *echoes)
        ]
        self._scale = sum(abs(gain) ** 2 for _, gain in self._paths) ** -0.5
        self._history: Array = np.zeros(max(delay for delay, _ in self._paths), np.complex64)

    def process(self, samples: Array) -> Array:
        if len(self._paths) == 1:
            return samples
        joined, held = np.concatenate((self._history, samples)), len(self._history)
        self._history = joined[len(samples) :]
        result = np.zeros(len(samples), np.complex64)
        for delay, gain in self._paths:
            result += joined[held - delay : len(joined) - delay] * (gain * self._scale)
        return result


class Interference:
    """Adds noise, tones and impulses to a signal of unit power and bandwidth `band_hz`."""

    def __init__(
        self, impairments: Impairments, rate_hz: float, center_hz: float | None, band_hz: float, seed: int
    ) -> None:
        """`center_hz` is None for real samples."""
        self._complex, self._rate_hz, self._position = center_hz is not None, rate_hz, 0
        self._random = np.random.default_rng(seed)
        self._noise = (10 ** (-impairments.snr_db / 10) * rate_hz / band_hz / (1 if self._complex else 2)) ** 0.5
        self._tones = [(Mixer(hz - (center_hz or 0), rate_hz), 10 ** (db / 20)) for hz, db in impairments.tones]
        self._half_cycle_s, self._swell = 0.5 / impairments.mains_hz, 10 ** (impairments.swell_db / 20)
        self._impulse = 0.0 if impairments.impulse_db is None else 10 ** (impairments.impulse_db / 20)

    def process(self, samples: Array) -> Array:
        count = len(samples)
        spread: Array | np.float32 = np.float32(self._noise)
        if self._impulse or self._swell != 1:
            since_s = (((self._position + np.arange(count)) / self._rate_hz + 0.003) % self._half_cycle_s).astype(
                np.float32
            )
            impulse = self._impulse * np.exp(-np.minimum(since_s / IMPULSE_DECAY_S, 30))
            swelling = np.where(since_s < self._half_cycle_s / 5, spread * np.float32(self._swell), spread)
            spread = np.sqrt(swelling**2 + impulse**2)
        self._position += count
        result = samples + spread * gaussian(self._random, count, self._complex) if np.any(spread) else samples.copy()
        for mixer, amplitude in self._tones:
            tone = mixer.process(np.full(count, amplitude, np.float32))
            result += tone if self._complex else np.float32(2**0.5) * tone.real
        return result


def over_the_air(
    chunks: Iterable[Array],
    in_hz: float,
    out_hz: float,
    band_hz: float,
    impairments: Impairments,
    seed: int,
    width_hz: float = 0.0,
) -> Iterator[Array]:
    """Complex baseband of unit power in `band_hz`, as another radio would sample it. `width_hz` is all that it fills."""
    sent_hz = in_hz / (1 + impairments.clock_ppm * 1e-6)
    resampler = (
        None
        if sent_hz == out_hz
        else Resampler(sent_hz, out_hz, min(width_hz or band_hz, 0.85 * min(in_hz, out_hz)) / 2)
    )
    echoes, mixer = Echoes(impairments.echoes, in_hz, 0.0), Mixer(impairments.offset_hz, out_hz)
    interference = Interference(impairments, out_hz, 0.0, band_hz, seed)
    for chunk in chunks:
        arriving = echoes.process(chunk)
        yield interference.process(mixer.process(resampler.process(arriving) if resampler else arriving))
    if resampler:
        yield interference.process(mixer.process(resampler.flush()))
