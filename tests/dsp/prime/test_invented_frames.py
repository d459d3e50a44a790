"""Frames that nobody sent."""

import numpy as np
import pytest

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.stream import SampleBlock
from tests.support import lines

CHIRP_S, HEADER_S = 2.048e-3, 4.48e-3


def heard(count, kept_s, finish=lambda samples: samples, snr_db=30):
    """Only the start of each frame is left."""
    sent = lines.frames(count, seed=1)
    whole = lines.samples(sent, impairments=Impairments(snr_db))
    samples = np.zeros_like(whole)
    for one in sent:
        kept = slice(round(one.start_s * 250e3), round((one.start_s + kept_s) * 250e3))
        samples[kept] = whole[kept]
    decoder = PrimeDecoder()
    records = decoder.feed(SampleBlock(finish(samples), 250e3)) + decoder.flush()
    return [record.fields for record in records if record.kind == "frame"], decoder.take_metrics()


def test_headers_with_zeros_after_them_vouch_for_no_subnet():
    frames, metrics = heard(300, CHIRP_S + HEADER_S)
    assert (
        not [one for one in frames if one["integrity"] == "ok"]
        and len(frames) + sum(metrics["failures"].values()) > 290
    )


@pytest.mark.parametrize("noise_steps", [0, 0.15])
def test_bare_chirps_are_failures(noise_steps):
    def as_a_quiet_scope(samples):
        return (np.rint(128 * samples + np.random.default_rng(0).normal(0, noise_steps, len(samples))) / 128).astype(
            np.float32
        )

    frames, metrics = heard(50, CHIRP_S, as_a_quiet_scope if noise_steps else lambda samples: samples)
    assert not frames and sum(metrics["failures"].values()) == 50
