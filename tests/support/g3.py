"""Simulated G3 lines."""

from itertools import islice

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.g3.phy.params import SCHEMES
from gridsniff.dsp.sim import g3_traffic as traffic
from gridsniff.hw.emulators.line import Line


def frames(count, length=None, mode=traffic.PLAIN, start_s=0.02, gap_s=0.01):
    """The schemes in turn, each frame with its ACK."""
    sent = traffic.acknowledged(traffic.random_frames(list(SCHEMES.values()), length, mode=mode))
    return list(islice(traffic.spaced(sent, gap_s, start_s=start_s), count))


def blocks(sent, rate_hz=250e3, center_hz=None, impairments=None, **options):
    samples = traffic.line_samples(sent, rate_hz, center_hz, impairments or Impairments(25), **options)
    return list(blocks_until(samples, sent[-1].end_s + 0.01, rate_hz, center_hz or 0.0))


def volts(sent):
    return Line(traffic.line_samples(sent, impairments=Impairments(25), rms=0.4))
