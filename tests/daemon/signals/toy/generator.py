import numpy as np

from gridsniff.daemon.signals.recipe import Generated
from gridsniff.dsp.blocks.streams import blocks_until

RATE_HZ = 10_000


def bursts(lengths_ms):
    for length_ms in lengths_ms:
        yield np.repeat(np.float32([0, 0.5, 0]), [50, length_ms * RATE_HZ // 1000, 50])


def generate(recipe):
    return Generated(blocks_until(bursts(recipe.own["lengths_ms"]), 60, RATE_HZ), 60)
