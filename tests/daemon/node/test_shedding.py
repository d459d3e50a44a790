"""A slow machine gives up its dear passes before it drops a sample."""

import numpy as np
import pytest

from gridsniff.daemon.node.workers.backlog import Backlog
from gridsniff.daemon.node.workers.shedding import Shedding
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.stream import SampleBlock
from tests.support import lines


@pytest.mark.parametrize(("speed", "sheds"), [(20, True), (8, True), (60, False)])
def test_a_twentieth_of_a_core_drops_nothing(speed, sheds):
    """`speed` is with the dear passes, in times real time on a whole core of a machine that is a fifth slower."""
    backlog, shedding, block = Backlog(), Shedding(), SampleBlock(np.zeros(25_000, np.float32), 250e3)
    free_s, decisions = 0.0, []
    for now_s in np.arange(0, 600, block.duration_s):
        backlog.put(block)
        while backlog.fill and free_s <= now_s:
            backlog.get()
            decisions.append(shedding.decide(backlog.fill, now_s))
            free_s = max(free_s, now_s - block.duration_s) + block.duration_s * 25 / (80 if decisions[-1] else speed)
    assert backlog.dropped_samples == 0 and shedding.is_recent(600) == sheds and not shedding.is_recent(661)
    assert not all(decisions[3000:])  # what CPU there is still goes to weak frames


def test_shedding_stops_the_coherent_detector_until_it_ends():
    decoder, used = PrimeDecoder(), []
    for shedding in (False, True, False):
        decoder.shed(shedding)
        for block in lines.blocks(lines.frames(10, [SCHEMES["d8psk_cc"]], 100), impairments=Impairments(8.0)):
            decoder.feed(block)
        decoder.flush()
        used.append(decoder.take_metrics()["frames"]["coherent"] > 0)
    assert used == [True, False, True]
