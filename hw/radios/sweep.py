"""Measures a Pluto's response with a stepped tone, over a cable from its transmitter to its receiver."""

from collections.abc import Iterable, Iterator

import numpy as np

from gridsniff.hw.radios.pluto import Pluto
from gridsniff.hw.source import DeviceError

_CYCLE = 4096
_AMPLITUDE = 0.5


def sweep(pluto: Pluto, frequencies_hz: Iterable[float]) -> Iterator[tuple[float, float]]:
    """Each tone's true frequency and its level in dB. The Pluto must be sending and receiving."""
    for wanted_hz in frequencies_hz:
        cycles = (
            round(wanted_hz / pluto.rate_hz * _CYCLE) or 1
        ) / _CYCLE  # whole turns, and never the receiver's own DC
        pluto.repeat(_AMPLITUDE * np.exp(2j * np.pi * cycles * np.arange(_CYCLE)))
        pluto.restart_receiving()
        reading = [pluto.read() for _ in range(2)][-1]  # the first may hold the tone before
        if reading is None or reading.clipped:
            raise DeviceError("the receiver clips; lower --gain or --rx-gain, or add an attenuator")
        samples = reading.samples[: len(reading.samples) // _CYCLE * _CYCLE]
        level = abs(np.vdot(np.exp(2j * np.pi * cycles * np.arange(len(samples))), samples)) / len(samples)
        yield cycles * pluto.rate_hz, 20 * float(np.log10(level / _AMPLITUDE + 1e-9))
