"""Frame loss of the real G3 receiver."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

from gridsniff.daemon.signals.frame_curves import frame_curve, refuse_textbook_options
from gridsniff.daemon.signals.lab import Effort, Lab
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.g3.phy.params import FFT_SIZE, SCHEMES, SYMBOL
from gridsniff.dsp.sim import g3_trials as frame_loss
from gridsniff.dsp.stream import Fields


def _curves(name: str, points_db: Sequence[float], effort: Effort, chosen: Fields) -> list[Iterator[Fields]]:
    refuse_textbook_options(chosen)
    if "hard" in chosen["detector"]:
        raise InputError("G3's receiver has no hard decisions; use --detector soft or coherent")
    scheme = SCHEMES[name.removeprefix("g3_")]
    bits_per_hz = scheme.bits / (2 * scheme.copies) * FFT_SIZE / SYMBOL * 100 / (100 + scheme.parity)
    return [
        frame_curve(
            ", ".join([f"G3 {scheme.name}", detector, *[channel] * (channel != "awgn")]),
            partial(frame_loss.measure, scheme, effort=4.0 * (detector == "coherent")),
            10 * math.log10(bits_per_hz),
            channel,
            points_db,
            effort,
        )
        for detector, channel in product(chosen["detector"], chosen["channel"])
    ]


LAB = Lab(tuple(f"g3_{name}" for name in SCHEMES), _curves)
