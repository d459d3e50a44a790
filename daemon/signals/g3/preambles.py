"""Tells that the signal is there, with none of its decoder."""

from gridsniff.dsp.blocks.streams import as_samples
from gridsniff.dsp.g3.band import EDGES_HZ
from gridsniff.dsp.g3.other_bands import BandFinder as BandFinder
from gridsniff.dsp.g3.phy import sync
from gridsniff.dsp.g3.phy.params import BAND_HZ, CENTER_HZ, RATE_HZ
from gridsniff.dsp.line.front_end import FrontEnd
from gridsniff.dsp.stream import SampleBlock

_CLEAR = 0.4


def count(block: SampleBlock) -> int:
    if max(abs(edge_hz - block.center_hz * block.is_complex) for edge_hz in EDGES_HZ) > block.rate_hz / 2:
        return 0
    baseband = FrontEnd(block, CENTER_HZ, RATE_HZ, BAND_HZ / 2).process(as_samples(block.samples))
    return sum(one.score > _CLEAR for one in sync.PreambleFinder().process(baseband))
