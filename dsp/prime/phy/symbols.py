"""From samples to carriers."""

import numpy as np

from gridsniff.dsp.blocks import fft
from gridsniff.dsp.blocks.impulses import weights_at, window_powers
from gridsniff.dsp.jit import shared_kernel
from gridsniff.dsp.jit.functions import ramp
from gridsniff.dsp.jit.lanes import LANES, first, load, load_split, store, store_split
from gridsniff.dsp.prime.phy.layout import CARRIERS, FFT_SIZE, STEPS, SYMBOL, TYPE_B
from gridsniff.dsp.stream import Array

_IMPULSE = 9.0  # times the usual power; OFDM's own peaks stay below it
_TURNS = fft.twiddles(FFT_SIZE)
NO_RESTART = np.ones((TYPE_B.max_symbols, 1), np.complex64)
_FROM_MIDDLE = (np.arange(FFT_SIZE) - FFT_SIZE / 2) / SYMBOL


def cut_windows(samples: Array, restart: Array, turn: float) -> Array:
    """One FFT window from each symbol's worth of samples, turned by `restart` and rid of a frequency error of `turn` a symbol."""
    windows: Array = samples.reshape(-1, SYMBOL)[:, :FFT_SIZE] * restart[: len(samples) // SYMBOL]
    return windows * np.exp(-1j * turn * _FROM_MIDDLE).astype(np.complex64) if turn else windows


@shared_kernel
def carriers_of(samples: Array, period: int, restart: Array, turn: float) -> Array:
    """Each window's 97 carriers, with impulses blanked. Their powers add up to the signal's."""
    count = len(samples) // period
    powers, usual = window_powers(samples, count, FFT_SIZE, period)
    carriers, work = np.empty((count, CARRIERS), np.complex64), np.empty(2 * FFT_SIZE, np.complex64)
    spin, onward = ramp(turn * FFT_SIZE / 2 / SYMBOL, -turn / SYMBOL)
    for symbol in range(count):
        own = spin * restart[symbol, 0] * (1 / FFT_SIZE)
        for n in range(0, FFT_SIZE, LANES):
            weights = weights_at(powers, symbol * FFT_SIZE + n, usual, _IMPULSE)
            store_split(work, n, load(samples, symbol * period + n) * own * weights)
            own *= onward
        source = fft.in_work(work, FFT_SIZE, _TURNS)
        for k in range(0, STEPS, LANES):
            store(carriers, symbol * CARRIERS + k, load_split(work, source + (k - STEPS // 2) % FFT_SIZE))
        carriers[symbol, STEPS] = first(load_split(work, source + STEPS // 2))
    return carriers


def cut_carriers(samples: Array, restart: Array, turn: float) -> Array:
    """Of the windows that `cut_windows` gives."""
    return carriers_of(samples, SYMBOL, restart, turn)


def blanked_carriers(windows: Array) -> Array:
    return carriers_of(windows.ravel(), FFT_SIZE, NO_RESTART, 0.0)
