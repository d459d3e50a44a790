"""The shape of a PRIME type A frame, at the 62.5 kS/s complex baseband that the receiver works in.

    | chirp 128 | header: 2 symbols | payload: 0 to 63 symbols |      a symbol: guard 12, FFT 128

Each symbol has 97 carriers. Data rides on the phase step from one carrier to the next.
"""

from dataclasses import dataclass

import numpy as np

RATE_HZ = 62_500.0
FFT_SIZE = 128
GUARD = 12
SYMBOL = FFT_SIZE + GUARD
CHIRP = 128
CARRIERS = 97
STEPS = CARRIERS - 1
HEADER_SYMBOLS = 2
MAX_SYMBOLS = 63
HEADER_PDU_BYTES = 7
SPACING_HZ = RATE_HZ / FFT_SIZE
BAND_HZ = CARRIERS * SPACING_HZ

# Each carrier's distance from the middle one; also its index into an FFT.
OFFSETS = np.arange(CARRIERS) - CARRIERS // 2


def frame_length(payload_symbols: int) -> int:
    return CHIRP + (HEADER_SYMBOLS + payload_symbols) * SYMBOL


@dataclass(frozen=True)
class Scheme:
    name: str
    protocol: int
    bits: int  # on each phase step
    coded: bool
    textbook_snr_db: float  # where plain differential detection loses a tenth of 100-byte frames

    @property
    def symbol_bytes(self) -> int:
        return STEPS * self.bits // (16 if self.coded else 8)

    @property
    def max_pdu_bytes(self) -> int:
        return HEADER_PDU_BYTES + MAX_SYMBOLS * self.symbol_bytes - self.coded


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("dbpsk", 0, 1, False, 9.1),
        Scheme("dqpsk", 1, 2, False, 13.5),
        Scheme("d8psk", 2, 3, False, 19.1),
        Scheme("dbpsk_cc", 4, 1, True, 3.1),
        Scheme("dqpsk_cc", 5, 2, True, 5.7),
        Scheme("d8psk_cc", 6, 3, True, 9.5),
    )
}
