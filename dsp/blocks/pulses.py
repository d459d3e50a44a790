"""Root-raised-cosine pulses: shaping symbols, and the matched filter at any fractional delay."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain

import numpy as np

from gridsniff.dsp.blocks.fir import TAP_MULTIPLE, dot, tap_table
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

SPAN = 10  # symbols
_PHASES = 32


def root_raised_cosine(times: Array, rolloff: float) -> Array:
    """At times in symbols, with unit energy."""
    times = times + 1e-7  # steps over the removable singularities
    rising = np.sin(np.pi * times * (1 - rolloff)) + 4 * rolloff * times * np.cos(np.pi * times * (1 + rolloff))
    pulse: Array = rising / (np.pi * times * (1 - (4 * rolloff * times) ** 2))
    return pulse


def pulse_taps(samples_per_symbol: int, rolloff: float, span: int = SPAN) -> Array:
    """Symbols of unit power give samples of unit power."""
    taps = root_raised_cosine(np.arange(span * samples_per_symbol + 1) / samples_per_symbol - span / 2, rolloff)
    result: Array = taps * (samples_per_symbol / (taps @ taps)) ** 0.5
    return result


@cache
def matched_table(samples_per_symbol: float, rolloff: float) -> tuple[Array, int]:
    """For `dot` and `interpolate`, with a gain of 1; and how many samples precede the pulse's peak."""
    before = int(SPAN * samples_per_symbol / 2)
    times = (np.arange(2 * before + 2) - before - np.arange(_PHASES + 1)[:, None] / _PHASES) / samples_per_symbol
    return tap_table(root_raised_cosine(times, rolloff) * (np.abs(times) <= SPAN / 2) / samples_per_symbol), before


@kernel
def _shape(symbols: Array, table: Array, count: int) -> Array:
    samples = np.empty((count, len(table)), np.complex64)
    for n in range(count):
        for phase in range(len(table)):
            samples[n, phase] = dot(symbols, n, table, phase)
    return samples


def shaped(chunks: Iterable[Array], samples_per_symbol: int, rolloff: float, span: int = SPAN) -> Iterator[Array]:
    """A whole convolution: `span` symbols longer than its input."""
    taps = np.pad(pulse_taps(samples_per_symbol, rolloff, span), (0, samples_per_symbol - 1))
    table, held = tap_table(taps.reshape(-1, samples_per_symbol).T[:, ::-1]), np.zeros(span, np.complex64)
    for symbols in chain(chunks, [np.zeros(span)]):
        joined = np.concatenate((held, symbols, np.zeros(TAP_MULTIPLE)), dtype=np.complex64)
        held = joined[len(symbols) : len(symbols) + span]
        yield _shape(joined.view(np.float32), table, len(symbols)).ravel()
