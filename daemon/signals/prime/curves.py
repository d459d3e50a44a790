"""Frame loss of the real PRIME receiver."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

from gridsniff.daemon.signals.frame_curves import frame_curve, refuse_textbook_options
from gridsniff.daemon.signals.lab import Effort, Lab
from gridsniff.dsp.prime.phy.params import ALL_SCHEMES, BAND_HZ, RATE_HZ, SYMBOL, Scheme
from gridsniff.dsp.sim import prime_trials as frame_loss
from gridsniff.dsp.stream import Fields


def snr_less_ebn0_db(scheme: Scheme) -> float:
    return 10 * math.log10(8 * scheme.symbol_bytes / scheme.copies * RATE_HZ / SYMBOL / BAND_HZ)


def _curve(
    scheme: Scheme,
    frame_type: str,
    detector: str,
    equaliser: str,
    channel: str,
    points_db: Sequence[float],
    effort: Effort,
) -> Iterator[Fields]:
    label = ", ".join(
        [
            f"PRIME {scheme.name}",
            *[f"type {frame_type}"] * (frame_type != "A"),
            detector,
            f"{equaliser} equaliser",
            *[channel] * (channel != "awgn"),
        ]
    )
    options: Fields = {
        "frame_type": frame_type,
        "effort": 4.0 * (detector == "coherent"),
        "hard_decisions": detector == "hard",
        "slope_only": equaliser == "slope",
    }
    measure = partial(frame_loss.measure, scheme, **options)
    return frame_curve(label, measure, snr_less_ebn0_db(scheme), channel, points_db, effort)


def _curves(name: str, points_db: Sequence[float], effort: Effort, chosen: Fields) -> list[Iterator[Fields]]:
    refuse_textbook_options(chosen)
    variants = product(chosen["detector"], chosen["prime_equaliser"], chosen["channel"])
    return [_curve(ALL_SCHEMES[name], chosen["frame_type"], *variant, points_db, effort) for variant in variants]


LAB = Lab(tuple(ALL_SCHEMES), _curves)
