"""Simulated PRIME lines, straight or through emulated scopes."""

from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.sim import prime_traffic as traffic
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_trials import decode_frames, score
from gridsniff.hw.emulators.bitscope import Unit
from gridsniff.hw.emulators.line import Line
from tests.support.simulated_relay import SimulatedRelay, Stalls

ALL_SCHEMES = list(SCHEMES.values())
KNOWN = {"sna": [traffic.TEST_SNA.hex()]}


def frames(count, schemes=ALL_SCHEMES, length=None, gap_s=0.01, start_s=0.02, seed=0):
    return list(traffic.spaced(islice(traffic.random_frames(schemes, length, seed), count), gap_s, seed, start_s))


def blocks(sent, rate_hz=250e3, center_hz=None, impairments=None, **options):
    samples = line_samples(sent, rate_hz, center_hz, impairments or Impairments(30), **options)
    return list(blocks_until(samples, sent[-1].end_s + 0.02, rate_hz, center_hz or 0.0))


def samples(sent, *arguments, **options):
    return np.concatenate([block.samples for block in blocks(sent, *arguments, **options)])


def volts(sent, impairments=None, rms=0.4):
    return Line(line_samples(sent, impairments=impairments or Impairments(30), rms=rms))


def units(count, **habits):
    return [replace(Unit.drawn(number), **habits) for number in range(count)]


def through_relay(sent, scopes, impairments=None, prepare=None, stall_s=0.0, rms=0.4, **settings):
    """The score, the stitched blocks and the relay, on a simulated clock."""
    stitched = []
    relay = SimulatedRelay(volts(sent, impairments, rms), scopes, stitched.append, **settings)
    relay.loop.stalls = Stalls(stall_s)
    if prepare:
        prepare(relay)
    relay.run(sent[-1].end_s + 0.5)
    return score(sent, decode_frames(stitched, **KNOWN)), stitched, relay


def lost_s(blocks):
    assert all(after.index == before.index + len(before.samples) + after.lost for before, after in pairwise(blocks))
    return sum(block.lost / block.rate_hz for block in blocks)
