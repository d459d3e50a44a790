"""One-seg's command-line options."""

from gridsniff.daemon.signals.parts import Flag
from gridsniff.dsp.isdbt.layout import GUARDS, PUNCTURING

GENERATE = (
    Flag("--mode", "mode", "1, 2 or 3.", int, limits=(1, 3), default=3),
    Flag("--guard", "guard", "The guard's share.", choices=tuple(f"1/{ratio}" for ratio in GUARDS), default="1/16"),
    Flag("--modulation", "modulation", "Layer A's.", choices=("qpsk", "16qam"), default="qpsk"),
    Flag("--code-rate", "code_rate", "Layer A's.", choices=tuple(PUNCTURING), default="2/3"),
    Flag("--interleave", "interleave", "The time interleaver's I. [default: the longest]", int),
    Flag("--alarm", "alarm", "Set the emergency alarm flag.", bool),
)
