"""The line that `demo` listens to."""

from collections.abc import Iterator

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.line import line_samples
from gridsniff.dsp.prime.mac.simulation import SimulatedSubnet
from gridsniff.dsp.prime.traffic import subnet_traffic
from gridsniff.dsp.stream import Array

_LINE = Impairments(snr_db=26, echoes=((30e-6, -10.0),), tones=((63e3, -15.0),), impulse_db=12, clock_ppm=20)


def line() -> Iterator[Array]:
    """Volts at 250 kS/s, without end."""
    traffic = subnet_traffic(SimulatedSubnet(meters=12, levels=3), gap_s=0.1, start_s=2.0)
    return line_samples(traffic, impairments=_LINE, rms=0.4)
