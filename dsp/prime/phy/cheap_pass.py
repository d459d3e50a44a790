"""The cheap detector's steps, joined into one call for a header and one for a payload.

In a short frame, going from Python to a kernel and back costs as much as the kernel's work.
"""

from typing import Any

import numpy as np

from gridsniff.dsp.jit import kernel
from gridsniff.dsp.prime.phy.channel import BASIS
from gridsniff.dsp.prime.phy.differential import header_steps, payload_steps
from gridsniff.dsp.prime.phy.header_fit import Fit, fit_gain
from gridsniff.dsp.prime.phy.layout import SYMBOL
from gridsniff.dsp.prime.phy.quality import Quality, measure_symbols
from gridsniff.dsp.prime.phy.section import UNDECIDED, Section, points_of, read_bits
from gridsniff.dsp.prime.phy.symbols import carriers_of
from gridsniff.dsp.stream import Array


@kernel
def _header(
    samples: Array,
    restart: Array,
    shape: Array,
    given: Array,
    places: Array,
    scrambler: Array,
    copies: int,
    used: int,
    pilots: Array,
    basis: Array,
) -> Any:
    carriers = carriers_of(samples, SYMBOL, restart, 0.0)
    _, air = header_steps(carriers, shape)
    bits, steps, wrong = read_bits(air, given, places, scrambler, copies, True, used, len(carriers), 1)
    points = points_of(steps, pilots)
    return bits, wrong, points, fit_gain(carriers, points, basis)


def read_header(
    samples: Array, restart: Array, shape: Array, part: Section, pilots: Array, bits: Array | None
) -> tuple[Array, int, Fit]:
    """Its bits, unless they are given; how many coded bits were heard otherwise; and the line that they show."""
    given = UNDECIDED if bits is None else bits
    decided, wrong, points, fitted = _header(
        samples, restart, shape, given, part.places, part.scrambler, part.copies, part.used_bits, pilots, BASIS
    )
    return decided, wrong, Fit(points, *fitted)


@kernel
def _payload(
    samples: Array,
    restart: Array,
    turn: float,
    shape: Array,
    gain: Array,
    noise: float,
    errors: Array,
    places: Array,
    scrambler: Array,
    copies: int,
    has_code: bool,
    used: int,
    width: int,
) -> Any:
    own = carriers_of(samples, SYMBOL, restart, turn)[len(errors) :]
    steps, air = payload_steps(own, gain, gain, shape, width)
    none, data = np.empty(0, np.uint8), np.zeros(max(0, used // 8 - has_code), np.uint8)
    bits, decided, wrong = read_bits(air, none, places, scrambler, copies, has_code, used, len(own), width)
    for byte in range(len(data)):
        for n in range(8):
            data[byte] |= bits[np.uint64(8 * byte + n)] << 7 - n
    return data, wrong, measure_symbols(gain, noise, errors, own, steps, decided)


def read_payload(
    samples: Array, restart: Array, turn: float, shape: Array, line: Fit, part: Section
) -> tuple[bytes, int, Quality]:
    """Its bytes, without a code's flushing one; how many coded bits were heard otherwise; and the frame's quality."""
    _, width, has_code, used, places, scrambler, copies = part
    data, wrong, measured = _payload(
        samples,
        restart,
        turn,
        shape,
        line.gain,
        line.noise,
        line.errors,
        places,
        scrambler,
        copies,
        has_code,
        used,
        width,
    )
    return data.tobytes(), wrong, Quality(*measured)
