"""Runs every kernel once, so that compiling is over before real samples arrive."""

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.lab.frame_loss import blocks_until, decode_frames, trial_traffic
from gridsniff.dsp.prime.line import line_samples
from gridsniff.dsp.prime.phy.layout import SCHEMES


def warm_up() -> None:
    # Noisy enough to call for the coherent detector.
    sent = trial_traffic([SCHEMES["d8psk_cc"], SCHEMES["dqpsk"]], 2, 100, seed=0)
    decode_frames(blocks_until(line_samples(sent, impairments=Impairments(7.0)), 0.2, 250e3))
