"""Pairs of PRIME frames that overlap, each through echoes of its own."""

import random
from dataclasses import replace

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.stream import SampleBlock
from tests.support import lines


def collisions(pairs, seed=0, turn=9 / 16, frame_types="A", weak_scheme="dbpsk_cc"):
    """The weaker has 15 dB of SNR, and the stronger 6 to 18 dB more. Either may start first."""
    chance, weak, strong, now_s = random.Random(seed), [], [], 0.05
    made = lines.frames(2 * pairs, [SCHEMES[weak_scheme], SCHEMES["dbpsk_cc"]], 60, seed=seed)
    for faint, loud in zip(made[::2], made[1::2], strict=True):
        both = [
            replace(faint, start_s=0, turn=turn),
            replace(loud, start_s=0, turn=turn, gain_db=chance.uniform(6, 18)),
        ]
        both = [replace(one, frame_type=chance.choice(frame_types.split())) for one in both]
        delay_s = chance.uniform(-both[1].end_s, both[0].end_s) * 0.9
        weak.append(replace(both[0], start_s=now_s + max(0, -delay_s)))
        strong.append(replace(both[1], start_s=now_s + max(0, delay_s)))
        now_s = max(weak[-1].end_s, strong[-1].end_s) + 0.02
    parts = [
        lines.samples(weak, impairments=Impairments(15, ((30e-6, -8),), clock_ppm=-50), seed=seed, rms=0.01),
        lines.samples(strong, impairments=Impairments(echoes=((20e-6, -6), (70e-6, -12)), clock_ppm=70), rms=0.01),
    ]
    size = max(map(len, parts))
    return weak, strong, [SampleBlock(sum(np.pad(part, (0, size - len(part))) for part in parts), 250e3)]


def both_decoded(weak, strong, frames):
    found = {frame["mpdu"] for frame in frames if frame["integrity"] == "ok"}
    return np.mean([{one.pdu.hex(), other.pdu.hex()} <= found for one, other in zip(weak, strong, strict=True)])
