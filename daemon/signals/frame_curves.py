"""Frame loss of a real power-line receiver, for `ber`."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gridsniff.daemon.signals.lab import Effort, curve_row, rounded
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.lab.simulation import Count
from gridsniff.dsp.line.scoring import Score
from gridsniff.dsp.stream import Fields

_FRAME_BYTES, _FRAMES_AT_ONCE = 100, 50
_LINES: dict[str, Fields] = {
    "awgn": {},
    "multipath": {"echoes": ((40e-6, -3.0),)},
    "impulses": {"impulse_db": 20.0},
}


def refuse_textbook_options(chosen: Fields) -> None:
    if "rayleigh" in chosen["channel"] or chosen["ofdm"] or chosen["code"] != ("none",):
        raise InputError(
            "a signal's scheme has its own waveform and code, and a line does not fade: drop --ofdm, --code and rayleigh"
        )


def frame_curve(
    label: str,
    measure: Callable[[Impairments, int, int, int], Score],
    snr_less_ebn0_db: float,
    channel: str,
    points_db: Sequence[float],
    effort: Effort,
) -> Iterator[Fields]:
    """`measure` takes the line, the frames' count and length, and a seed. Bit errors count in frames whose header was read."""
    for ebn0_db in points_db:
        snr_db, sent, lost, wrong = ebn0_db + snr_less_ebn0_db, 0, 0, list[int]()
        while lost < effort.errors and sent < effort.max_frames:
            count, line = min(_FRAMES_AT_ONCE, effort.max_frames - sent), Impairments(snr_db, **_LINES[channel])
            result = measure(line, count, _FRAME_BYTES, effort.seed * 1_000_003 + sent)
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
