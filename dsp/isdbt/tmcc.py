"""TMCC: one bit a symbol that marks the frame and says how the layers are sent.

0 reference | 1-16 sync | 17-19 segment type | 20-121 information | 122-203 parity of the information
"""

from dataclasses import asdict, dataclass
from functools import lru_cache

import numpy as np

from gridsniff.dsp.coding.crc import remainder
from gridsniff.dsp.isdbt.layout import FRAME_SYMBOLS, MODULATIONS, PUNCTURING, Geometry, Layer, interleave_lengths
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array, Fields

_SYNC = "0011010111101110"
_SYNC_SIGNS = np.array([1 - 2 * int(bit) for bit in _SYNC], np.float32)
_GENERATOR = sum(1 << power for power in (82, 77, 76, 71, 67, 66, 56, 52, 48, 40, 36, 34, 24, 22, 18, 10, 4, 0))
_PROTECTED = 20
_BIT_SYNDROMES = [remainder(1 << FRAME_SYMBOLS - 1 - place, _GENERATOR) for place in range(_PROTECTED, FRAME_SYMBOLS)]
_DOUBTFUL_BITS = 10  # fewer than the code's distance of 18, so a flip cannot turn one valid word into another
_RATES = tuple(PUNCTURING)


@dataclass(frozen=True)
class Tmcc:
    layers: tuple[Layer | None, ...]
    partial_reception: bool = True
    alarm: bool = False

    def describe(self, geometry: Geometry) -> Fields:
        layers = {name: layer and asdict(layer) for name, layer in zip("ABC", self.layers, strict=True)}
        flags = {"alarm": self.alarm, "partial_reception": self.partial_reception}
        return {"mode": geometry.mode, "guard": f"1/{geometry.guard_ratio}", **flags, "layers": layers}

    def obstacle(self) -> str | None:
        """Why the centre segment cannot be decoded alone, if it cannot."""
        layer = self.layers[0]
        if layer is None or layer.segments != 1 or not self.partial_reception:
            return "this broadcast has no one-seg layer: its centre segment is mixed with the others"
        if layer.modulation not in ("qpsk", "16qam"):
            return f"layer A is {layer.modulation.upper()}; only QPSK and 16QAM are decoded"
        if layer.code_rate not in _RATES or layer.interleave is None:
            return "layer A uses a reserved code rate or interleave length"
        return None


def _read_layer(text: str, mode: int) -> Layer | None:
    modulation, rate, interleave, segments = (
        int(text[start:end], 2) for start, end in ((0, 3), (3, 6), (6, 9), (9, 13))
    )
    if modulation == 7:
        return None
    name, code_rate = (*MODULATIONS, *["reserved"] * 3)[modulation], (*_RATES, *["reserved"] * 3)[rate]
    return Layer(name, code_rate, interleave_lengths(mode)[interleave] if interleave < 4 else None, segments)


def frame_bits(tmcc: Tmcc, mode: int, odd: bool) -> Array:
    def layer_bits(layer: Layer | None) -> str:
        if layer is None:
            return "1" * 13
        codes = (
            MODULATIONS.index(layer.modulation),
            _RATES.index(layer.code_rate),
            interleave_lengths(mode).index(layer.interleave or 0),
        )
        return "{:03b}{:03b}{:03b}{:04b}".format(*codes, layer.segments)

    current = f"{tmcc.partial_reception:d}" + "".join(map(layer_bits, tmcc.layers))
    information = f"001111{tmcc.alarm:d}{current}{current}".ljust(102, "1")
    parity = remainder(int(information, 2) << 82, _GENERATOR)
    return np.array(list(f"0{int(_SYNC, 2) ^ 0xFFFF * odd:016b}000{information}{parity:082b}"), np.uint8)


@kernel
def soft_bits(symbols: Array, carriers: Array) -> Array:
    """Positive for 0: how far the TMCC carriers of each symbol but the first agree with the symbol before."""
    soft = np.zeros(len(symbols) - 1, np.float32)
    for n in range(len(soft)):
        for k in carriers:
            soft[n] += (symbols[n + 1, k] * symbols[n, k].conjugate()).real
    return soft


@lru_cache(maxsize=4)  # a frame nearly always repeats the last
def _syndrome(protected: int) -> int:
    return remainder(protected, _GENERATOR)


@lru_cache(maxsize=4)
def _parse(protected: int, mode: int) -> Tmcc:
    text = f"{protected:0{FRAME_SYMBOLS}b}"
    layers = tuple(_read_layer(text[start : start + 13], mode) for start in (28, 41, 54))
    return Tmcc(layers, partial_reception=text[27] == "1", alarm=text[26] == "1")


def read(soft: Array, mode: int) -> Tmcc | None:
    """From one frame's soft bits, positive for 0. None unless the parity holds, with the weakest bits free to flip."""
    protected = int.from_bytes(np.packbits(soft[_PROTECTED:] < 0).tobytes())
    if syndrome := _syndrome(protected):
        flips = {0: 0}  # by the syndrome that they give
        for place in np.argsort(np.abs(soft[_PROTECTED:]))[:_DOUBTFUL_BITS].tolist():
            bit = 1 << FRAME_SYMBOLS - 1 - _PROTECTED - place
            flips |= {known ^ _BIT_SYNDROMES[place]: bits | bit for known, bits in flips.items()}
        if syndrome not in flips:
            return None
        protected ^= flips[syndrome]
    return _parse(protected, mode) if protected else None  # a dead carrier gives zeros


def sync_starts(soft: Array) -> list[int]:
    """Where a whole frame may start."""
    if len(soft) < FRAME_SYMBOLS:
        return []
    matches = np.abs(np.correlate(np.sign(soft[1:]), _SYNC_SIGNS))[: len(soft) - FRAME_SYMBOLS + 1]
    return [int(start) for start in np.flatnonzero(matches >= len(_SYNC) - 4)]
