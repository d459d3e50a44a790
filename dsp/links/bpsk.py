"""BPSK packets on an offset carrier.

    127 bits of PN | length 16, kind 8, CRC-8 | payload | CRC-32 of header and payload

Everything after the sync word is XORed with a 511-bit sequence. Kind 0 carries any bytes, and kind 1 a test pattern.
A 0 is sent as +1. Root raised cosine, roll-off 0.35, 8 or 16 samples a symbol.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
from scipy import fft

from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.pulses import shaped
from gridsniff.dsp.coding.crc import crc8, crc32
from gridsniff.dsp.coding.pn import lfsr, pn127
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.links.burst import ROLLOFF, BurstDecoder, Guess, Track
from gridsniff.dsp.stream import Array, Fields, Record, Tap
from gridsniff.dsp.units import share

CARRIER = 0.2  # of the sample rate
MAX_BYTES = 65535
GAP_SYMBOLS = 64
_SYNC = (1 - 2.0 * pn127(127)).astype(np.complex64)
_WHITENER = np.resize(np.packbits(np.tile(lfsr([1] * 9, (9, 5), 511), 8)), MAX_BYTES + 8)
_HEADER_END = len(_SYNC) + 32
_DATA, _PATTERN = 0, 1


@cache
def _pattern_period() -> bytes:
    return np.packbits(np.tile(lfsr([1] * 15, (15, 14), 32767), 8)).tobytes()


def pattern(length: int) -> bytes:
    """x^15 + x^14 + 1 from all ones."""
    return (_pattern_period() * 3)[:length]


def _whitened(data: Array) -> Array:
    result: Array = data ^ _WHITENER[: len(data)]
    return result


def packet_symbols(payload: bytes, is_pattern: bool = False) -> Array:
    if len(payload) > MAX_BYTES:
        raise InputError(f"a BPSK packet holds up to {MAX_BYTES} bytes, not {len(payload)}")
    header = len(payload).to_bytes(2) + bytes((_PATTERN if is_pattern else _DATA,))
    body = header + bytes((crc8(header),)) + payload
    bits = np.unpackbits(_whitened(np.frombuffer(body + crc32(body).to_bytes(4), np.uint8)))
    return np.concatenate((_SYNC, 1 - 2.0 * bits, np.zeros(GAP_SYMBOLS)))


def modulate(packets: Iterable[Array], samples_per_symbol: int = 8, carrier: float = CARRIER) -> Iterator[Array]:
    """Samples of unit power while a packet lasts."""
    mixer = Mixer(carrier, 1.0)
    return (mixer.process(samples) for samples in shaped(packets, samples_per_symbol, ROLLOFF))


def coarse_carrier(samples: Array) -> float:
    """Squaring leaves a line at twice the carrier. Of the two carriers that would give it, take the one with power."""
    doubled = int(np.abs(fft.fft(samples * samples)).argmax()) / len(samples)
    power, around = np.abs(fft.fft(samples)) ** 2, np.arange(-(len(samples) // 32), len(samples) // 32 + 1)
    return max(
        (doubled / 2, doubled / 2 - 0.5),
        key=lambda at: float(power.take(round(at * len(samples)) + around, mode="wrap").sum()),
    )


class BpskDecoder(BurstDecoder):
    known, quadrature, widest_symbol = _SYNC, False, 16
    train_gap = GAP_SYMBOLS + 24

    def __init__(self, *, tap: Tap | None = None) -> None:
        super().__init__(tap)
        self._results: Counter[str] = Counter()
        self._pattern_bits = self._pattern_errors = 0

    def _guesses(self, window: Array) -> Iterable[Guess]:
        cycles = coarse_carrier(window)
        return (Guess(samples_per_symbol, cycles) for samples_per_symbol in (8, 16))

    def _open(self) -> int:
        self._bits: list[Array] = []
        return _HEADER_END

    def _bytes(self) -> bytes:
        bits = np.concatenate(self._bits)[len(_SYNC) :]
        return _whitened(np.packbits(bits)).tobytes()

    def _take(self, symbols: Array, track: Track) -> None:
        self._bits.append((symbols.real < 0).view(np.uint8))
        if track.count == _HEADER_END and not crc8(header := self._bytes()) and header[2] in (_DATA, _PATTERN):
            track.wanted += 8 * int.from_bytes(header[:2]) + 32

    def _close(self, track: Track, offset_s: float, quality: Fields) -> Record | str:
        if track.count < track.wanted or track.wanted == _HEADER_END:
            return "cut" if track.count < track.wanted else "header_crc"
        body, tested = self._bytes(), None
        payload, integrity = body[4:-4], "bad" if crc32(body) else "ok"
        if body[2] == _PATTERN:
            errors = (int.from_bytes(payload) ^ int.from_bytes(pattern(len(payload)))).bit_count()
            tested = {"bits": 8 * len(payload), "errors": errors, "ber": share(errors, 8 * len(payload))}
            self._pattern_bits, self._pattern_errors = (
                self._pattern_bits + 8 * len(payload),
                self._pattern_errors + errors,
            )
        self._results[integrity] += 1
        return Record(
            "frame",
            offset_s,
            {"payload": payload.hex(), "integrity": integrity, "test_pattern": tested, "quality": quality},
        )

    def take_metrics(self) -> Fields:
        results, bits, errors = self._results, self._pattern_bits, self._pattern_errors
        self._results, self._pattern_bits, self._pattern_errors = Counter(), 0, 0
        return {
            "frames": {"total": results.total(), "by_result": {name: results[name] for name in ("ok", "bad")}},
            "failures": self._take_failures(),
            "test_pattern": {"bits": bits, "errors": errors, "ber": share(errors, bits)} if bits else None,
        }
