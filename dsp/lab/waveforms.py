"""Carries a block of symbols over a waveform and a channel. Each returns what arrives, and the channel's gain on each symbol."""

import math
from functools import cache

import numpy as np
from scipy import fft

from gridsniff.dsp.blocks.impairments import gaussian
from gridsniff.dsp.lab.chain import IMPULSE_CHANCE, IMPULSE_POWER, PATHS, Chain, Ofdm
from gridsniff.dsp.stream import Array

SAMPLES_PER_SYMBOL = 4
_CIRCLE = 256  # symbols filtered as one circular block; many short FFTs vectorise where one long one does not


@cache
def _root_raised_cosine(symbols: int, rolloff: float) -> Array:
    """As a spectrum, one row for each image of the symbols' own. Filtering this way cuts no tails, so any roll-off is exact."""
    beyond = np.abs(fft.fftfreq(symbols * SAMPLES_PER_SYMBOL, 1 / SAMPLES_PER_SYMBOL)) - 0.5
    shape: Array = np.sqrt(
        SAMPLES_PER_SYMBOL * (1 - np.sin(np.pi * np.clip(beyond / max(rolloff, 1e-9), -0.5, 0.5))) / 2
    )
    return shape.reshape(SAMPLES_PER_SYMBOL, symbols).astype(np.complex64)


def _impulses(count: int, noise: float, random: np.random.Generator) -> Array:
    hits = random.random(count) < IMPULSE_CHANCE
    result: Array = gaussian(random, count, True) * hits * np.float32((noise * IMPULSE_POWER) ** 0.5)
    return result


def _equalised(spectra: Array, response: Array, chain: Chain, noise: float) -> Array:
    if chain.equaliser == "none":
        return spectra
    inverse = response.conj() / (np.abs(response) ** 2 + noise * (chain.equaliser == "mmse"))
    # Scaled so that the points keep their size, on each carrier or overall.
    result: Array = spectra * (
        inverse / ((inverse * response).real if chain.ofdm else np.mean((inverse * response).real))
    )
    return result


def _single_carrier(
    symbols: Array, chain: Chain, noise: float, random: np.random.Generator
) -> tuple[Array, Array | None]:
    count, length = len(symbols), math.gcd(len(symbols), _CIRCLE)
    pulse, spectra = _root_raised_cosine(length, chain.rolloff), fft.fft(symbols.reshape(-1, length))
    response = fft.fft(PATHS, length).astype(np.complex64) if chain.channel == "multipath" else None
    images = (spectra if response is None else spectra * response)[:, None] * pulse
    samples = fft.ifft(images.reshape(len(spectra), -1), overwrite_x=True)
    samples += np.float32(noise**0.5) * gaussian(random, samples.size, True).reshape(samples.shape)
    spectra = (fft.fft(samples, overwrite_x=True).reshape(images.shape) * (pulse / SAMPLES_PER_SYMBOL)).sum(axis=1)
    received = fft.ifft(spectra if response is None else _equalised(spectra, response, chain, noise)).ravel()
    return received + _impulses(count, noise, random) if chain.channel == "impulses" else received, None


def _ofdm(
    symbols: Array, chain: Chain, ofdm: Ofdm, noise: float, random: np.random.Generator
) -> tuple[Array, Array | None]:
    spectra = np.zeros((len(symbols) // ofdm.used, ofdm.size), np.complex64)
    spectra[:, ofdm.carriers] = symbols.reshape(-1, ofdm.used)
    bodies = fft.ifft(spectra, norm="ortho")
    samples = np.hstack((bodies[:, ofdm.size - ofdm.prefix :], bodies)).ravel()
    if chain.channel == "multipath":
        samples = np.convolve(samples, PATHS.astype(np.complex64))[: len(samples)]
    samples += np.float32(noise**0.5) * gaussian(random, len(samples), True)
    if chain.channel == "impulses":
        samples += _impulses(len(samples), noise, random)
    received = fft.fft(samples.reshape(len(spectra), -1)[:, ofdm.prefix :], norm="ortho")[:, ofdm.carriers]
    if chain.channel != "multipath":
        return received.ravel(), None
    response = np.exp(-2j * np.pi * np.outer(ofdm.carriers, np.arange(len(PATHS))) / ofdm.size) @ PATHS
    return _equalised(received, response, chain, noise).ravel(), np.tile(response, len(spectra))


def carry(symbols: Array, chain: Chain, noise: float, random: np.random.Generator) -> tuple[Array, Array | None]:
    fades = gaussian(random, len(symbols), True) if chain.channel == "rayleigh" else None
    sent = symbols if fades is None else symbols * fades
    received, gains = (
        _ofdm(sent, chain, chain.ofdm, noise, random) if chain.ofdm else _single_carrier(sent, chain, noise, random)
    )
    return (received, gains) if fades is None else (received / fades, fades)
