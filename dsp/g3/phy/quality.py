"""A frame's SNR, MER and level.

The SNR is sum |H|^2 / sum N over the header's carriers. The MER is one over the mean squared error of the differential
symbols, against the carriers' mean power.
"""

import numpy as np

from gridsniff.dsp.g3.phy.estimation import ChannelEstimate
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.dpsk import EIGHTHS
from gridsniff.dsp.stream import Array, Fields
from gridsniff.dsp.units import decibels, millionths


@kernel
def symbol_errors(differentials: Array, gain: Array, decided: Array, carries: Array, share: float) -> Array:
    """A `share` of each symbol's mean squared error of a differential symbol, against the carriers' mean power."""
    errors, sizes, mean = np.empty(len(differentials), np.float32), np.empty(len(gain), np.float32), np.float32(1e-30)
    for k in range(len(gain)):
        sizes[k] = gain[k].real ** 2 + gain[k].imag ** 2
        mean += sizes[k] / len(gain)
    scale = np.float32(1) / mean
    for row in range(len(differentials)):
        total, count = np.float32(0), 0
        for k in range(len(gain)):
            point, z = EIGHTHS[decided[row, k]], differentials[row, k]
            across, up = (z.real - sizes[k] * point.real) * scale, (z.imag - sizes[k] * point.imag) * scale
            total, count = total + np.float32(carries[row, k]) * (across * across + up * up), count + carries[row, k]
        errors[row] = share * total / count
    return errors


def describe(line: ChannelEstimate, rows: int, errors: list[float], ber: float, needed_db: float) -> Fields:
    """A record's `quality`. `line` was estimated from so many `rows`, and `errors` has one for each symbol."""
    noise = sum(line.noise.tolist())  # numpy's own is slower on so few
    power = float(np.vdot(line.gain, line.gain).real) - noise / rows
    return {
        "snr_db": decibels(power / noise),
        "mer_db": decibels(1 / (sum(errors) / len(errors) + 1e-30)),
        "level_db": decibels(power),
        "pre_fec_ber": millionths(ber),
        "margin_db": decibels(power / noise / 10 ** (needed_db / 10)),
    }
