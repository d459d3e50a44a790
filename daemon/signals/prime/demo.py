"""The line that `demo` listens to: a small subnet with a few faults, and a night's events in half a minute."""

from collections.abc import Iterator

import numpy as np

from gridsniff.daemon.signals.prime.night import transmission
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.sim.night import TONE_HZ, Scenario
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_night import PrimeNight
from gridsniff.dsp.stream import Array

_LINE = Impairments(snr_db=26, echoes=((30e-6, -10.0),), impulse_db=12, clock_ppm=20)
_RATE_HZ, _RMS_V = 250e3, 0.4
_TONE_DB, _TONE_S = -17.5, 19.0  # it is off for so long, and then on
_START_S = 3.0  # by when the service listens, so that it hears the meters register
_NIGHT = Scenario(8, 40.0, (("meter_lost", 8.0), ("read_refused", 0.0)), period_s=1.5, seed=1)


def line() -> Iterator[Array]:
    """Volts at 250 kS/s, without end."""
    heard = PrimeNight(_NIGHT).frames(is_endless=True)
    traffic = (transmission(one._replace(start_s=one.start_s + _START_S)) for one in heard)
    mixer, position = Mixer(TONE_HZ, _RATE_HZ), 0
    for samples in line_samples(traffic, impairments=_LINE, rms=_RMS_V):
        amplitude = position / _RATE_HZ // _TONE_S % 2 * _RMS_V * 2**0.5 * 10 ** (_TONE_DB / 20)
        yield samples + mixer.process(np.full(len(samples), amplitude, np.float32)).real
        position += len(samples)
