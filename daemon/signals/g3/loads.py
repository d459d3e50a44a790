"""What `bench` decodes."""

from gridsniff.daemon.signals.parts import Load
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.g3.phy.params import SCHEMES
from gridsniff.dsp.sim import g3_traffic as traffic

LOADS = (
    Load(
        "G3, busy with frames of all lengths and their ACKs",
        250e3,
        lambda: traffic.line_samples(
            traffic.spaced(traffic.acknowledged(traffic.random_frames(list(SCHEMES.values()))), 0.005),
            impairments=Impairments(25, clock_ppm=40),
        ),
        8,
    ),
)
