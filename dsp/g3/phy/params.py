"""The shape of a G3 frame, in ticks of its 400 kHz clock. The receiver works at a quarter of that, about bin 40.

    | 8 SYNCP, 1.5 SYNCM: 256 each | header: 13 symbols | if coherent: SYNCM, SYNCP | payload: 4 x FL symbols |

A symbol is a prefix of 30 and an FFT of 256, and overlaps each neighbour by 8. It has 36 carriers. Data rides on each
carrier's phase step from one symbol to the next, or in coherent mode on its phase against SYNCP's.
"""

from dataclasses import dataclass

import numpy as np

CLOCK_HZ, FFT_SIZE, PREFIX, OVERLAP = 400e3, 256, 30, 8
SYMBOL = FFT_SIZE + PREFIX - OVERLAP
PREAMBLE = 19 * FFT_SIZE // 2
HEADER_START = PREAMBLE - OVERLAP
CARRIERS, CENTER_BIN, DECIMATION = 36, 40, 4
BINS = 23 + np.arange(CARRIERS)
RATE_HZ, SPACING_HZ = CLOCK_HZ / DECIMATION, CLOCK_HZ / FFT_SIZE
CENTER_HZ, BAND_HZ = CENTER_BIN * SPACING_HZ, CARRIERS * SPACING_HZ
HEADER_BITS, HEADER_COPIES = 39, 6
MAX_PAYLOAD_SYMBOLS, FEWEST_CARRIERS = 252, 18
_SYNCP_SIXTEENTHS = "2 1 0 15 14 12 10 7 3 15 11 6 1 11 5 14 7 15 7 15 6 13 2 8 13 2 6 10 13 0 2 3 5 6 7 7"
SYNCP = np.exp(1j * np.pi / 8 * np.array(_SYNCP_SIXTEENTHS.split(), int)).astype(np.complex64)

Carriers = tuple[int, ...]  # those that the tone mask leaves, counted from the lowest
ALL_CARRIERS: Carriers = tuple(range(CARRIERS))
NOTCHED: Carriers = (*range(16), *range(27, CARRIERS))  # the usual mask, which spares S-FSK meters


@dataclass(frozen=True)
class Scheme:
    name: str
    code: int  # the header's MOD
    bits: int  # on each carrier
    copies: int
    parity: int
    plain_snr_db: float  # where differential detection alone loses a tenth of 100-byte frames


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("robust", 0, 1, 4, 8, -2.0),
        Scheme("dbpsk", 1, 1, 1, 16, 1.8),
        Scheme("dqpsk", 2, 2, 1, 16, 4.8),
        Scheme("d8psk", 3, 3, 1, 16, 7.9),
    )
}


def header_symbols(carriers: Carriers) -> int:
    return -(-2 * HEADER_BITS * HEADER_COPIES // len(carriers))


def frame_ticks(symbols: int) -> int:
    """With so many symbols after the preamble."""
    return PREAMBLE + symbols * SYMBOL
