"""Tells that the signal is there, with none of its decoder."""

from gridsniff.dsp.blocks.streams import as_samples
from gridsniff.dsp.line.front_end import FrontEnd
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.phy import sync
from gridsniff.dsp.prime.phy.params import PASS_HZ, RATE_HZ
from gridsniff.dsp.stream import SampleBlock

_CLEAR = 0.55


def count(block: SampleBlock) -> int:
    if tuning.margin_hz(1, block.rate_hz, block.center_hz if block.is_complex else None) < 0:
        return 0
    baseband = FrontEnd(block, tuning.channel_hz(1), RATE_HZ, PASS_HZ).process(as_samples(block.samples))
    return sum(one.score > _CLEAR for one in sync.find_all(baseband, 0))
