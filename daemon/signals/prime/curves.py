"""Frame loss of the real PRIME receiver."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from gridsniff.daemon.signals.lab import Effort, Lab, curve_row, rounded
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.lab.simulation import Count
from gridsniff.dsp.prime import frame_loss
from gridsniff.dsp.prime.phy.layout import ALL_SCHEMES, BAND_HZ, RATE_HZ, SYMBOL, Scheme
from gridsniff.dsp.stream import Fields

_FRAME_BYTES, _FRAMES_AT_ONCE = 100, 50
_LINES: dict[str, Fields] = {
    "awgn": {},
    "multipath": {"echoes": ((40e-6, -3.0),)},
    "impulses": {"impulse_db": 20.0},
}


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
    """Stops at `errors` lost frames. Bit errors are counted in the frames whose header was read."""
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
    for ebn0_db in points_db:
        snr_db, sent, lost, wrong = ebn0_db + snr_less_ebn0_db(scheme), 0, 0, list[int]()
        while lost < effort.errors and sent < effort.max_frames:
            count, line = min(_FRAMES_AT_ONCE, effort.max_frames - sent), Impairments(snr_db, **_LINES[channel])
            result = frame_loss.measure(scheme, line, count, _FRAME_BYTES, effort.seed * 1_000_003 + sent, **options)
            sent, lost, wrong = sent + count, lost + count - result.delivered, wrong + result.bit_errors
            effort.progress(max(lost / effort.errors, sent / effort.max_frames))
        bits = Count(
            sum(wrong),
            8 * _FRAME_BYTES * len(wrong),
            max(1.0, float(np.var(wrong) / np.mean(wrong))) if any(wrong) else 1.0,
        )
        low, high = Count(lost, sent).interval()
        frames = {
            "frames": sent,
            "frames_lost": lost,
            "frame_loss": lost / sent,
            "frame_loss_low": rounded(low),
            "frame_loss_high": rounded(high),
        }
        yield curve_row(label, ebn0_db, bits, None) | {"snr_db": round(snr_db, 2), **frames}


def _curves(name: str, points_db: Sequence[float], effort: Effort, chosen: Fields) -> list[Iterator[Fields]]:
    if "rayleigh" in chosen["channel"] or chosen["ofdm"] or chosen["code"] != ("none",):
        raise InputError(
            "a PRIME scheme has its own waveform and code, and a line does not fade: drop --ofdm, --code and rayleigh"
        )
    variants = product(chosen["detector"], chosen["prime_equaliser"], chosen["channel"])
    return [_curve(ALL_SCHEMES[name], chosen["frame_type"], *variant, points_db, effort) for variant in variants]


LAB = Lab(tuple(ALL_SCHEMES), _curves)
