"""Equiripple FIR design by Parks-McClellan, for a filter whose length comes in steps."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array
from gridsniff.dsp.units import format_hz


@dataclass(frozen=True)
class Design:
    taps: Array
    transition_hz: float
    ripple_db: float
    attenuation_db: float


def response_db(taps: Array, frequencies_hz: Array, rate_hz: float) -> Array:
    result: Array = 20 * np.log10(np.abs(signal.freqz(taps, worN=frequencies_hz, fs=rate_hz)[1]) + 1e-12)
    return result


def _attempt(
    count: int, band_hz: tuple[float, float], transition_hz: float, weight: float, rate_hz: float
) -> Design | None:
    low, high = band_hz
    stops = [(0, low - transition_hz)] * (low > 0) + [(high + transition_hz, rate_hz / 2)]
    if any(start >= end for start, end in stops):
        return None
    bands = sorted([band_hz, *stops])
    passes = [band == band_hz for band in bands]
    try:
        taps = signal.remez(count, np.ravel(bands), passes, weight=np.where(passes, 1, weight), fs=rate_hz, maxiter=100)
    except ValueError:  # it did not converge
        return None
    inside, outside = (
        response_db(taps, np.concatenate([np.linspace(band[0], band[1], 1000) for band in own]), rate_hz)
        for own in ([band_hz], stops)
    )
    return Design(taps, transition_hz, float(np.ptp(inside)), -float(outside.max()))


def design(
    band_hz: tuple[float, float],
    transition_hz: float | None,
    ripple_db: float,
    attenuation_db: float,
    rate_hz: float,
    counts: range,
) -> Design:
    """The shortest filter that meets the figures; or, with no transition given, the steepest."""
    weight = np.tanh(ripple_db * np.log(10) / 40) * 10 ** (attenuation_db / 20)

    def first_to_meet(tries: list[tuple[int, float]]) -> Design | None:
        designs = (_attempt(count, band_hz, width_hz, weight, rate_hz) for count, width_hz in tries)
        return next(
            (one for one in designs if one and one.ripple_db <= ripple_db and one.attenuation_db >= attenuation_db),
            None,
        )

    widths_hz = np.geomspace(0.5, 12, 80) * rate_hz / counts[-1]
    if transition_hz and (shortest := first_to_meet([(count, transition_hz) for count in counts])):
        return shortest
    steepest = first_to_meet([(counts[-1], float(width_hz)) for width_hz in widths_hz])
    if steepest and not transition_hz:
        return steepest
    advice = (
        f"widen the transition to {format_hz(round(steepest.transition_hz, -3))}"
        if steepest
        else "move the band from the edges"
    )
    raise InputError(f"{counts[-1]} taps cannot meet those figures; {advice}, or ask for less attenuation")
