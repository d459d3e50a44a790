"""The line that `demo` listens to."""

from collections.abc import Iterator

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.prime.line import line_samples
from gridsniff.dsp.prime.mac.simulation import SimulatedSubnet
from gridsniff.dsp.prime.traffic import subnet_traffic
from gridsniff.dsp.stream import Array

_LINE = Impairments(snr_db=26, echoes=((30e-6, -10.0),), impulse_db=12, clock_ppm=20)
_RATE_HZ, _RMS_V = 250e3, 0.4
_TONE_HZ, _TONE_DB, _TONE_S = 63.2e3, -17.5, 12.0  # it is off for so long, and then on


def line() -> Iterator[Array]:
    """Volts at 250 kS/s, without end."""
    traffic = subnet_traffic(SimulatedSubnet(meters=12, levels=3), gap_s=0.1, start_s=2.0)
    mixer, position = Mixer(_TONE_HZ, _RATE_HZ), 0
    for samples in line_samples(traffic, impairments=_LINE, rms=_RMS_V):
        amplitude = position / _RATE_HZ // _TONE_S % 2 * _RMS_V * 2**0.5 * 10 ** (_TONE_DB / 20)
        yield samples + mixer.process(np.full(len(samples), amplitude, np.float32)).real
        position += len(samples)
