"""The QPSK image link.

    Barker-13 twice (BPSK) | 64 training symbols | height 16, width 16, channels 8, CRC 16 | pixels XOR PN

Pixels go column by column, one colour plane after another. Root raised cosine, roll-off 0.35, 8 samples a symbol.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from gridsniff.dsp.blocks.pulses import SPAN, shaped
from gridsniff.dsp.coding.pn import pn127
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.links.burst import ROLLOFF, BurstDecoder, Guess, Track
from gridsniff.dsp.stream import Array, Fields, Record, Tap
from gridsniff.dsp.units import share

SAMPLES_PER_SYMBOL = 8
LARGEST_SIDE = 8192
_POINTS = np.exp(1j * np.pi / 4 * np.array([1, 3, 7, 5])).astype(np.complex64)
_BARKER = np.tile(np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1], np.complex64), 2)
_TRAINING = np.tile(np.array([0, 1, 2, 3, 1, 0, 3, 2, 2, 3, 0, 1, 3, 2, 1, 0], np.uint8), 4)
_HEADER_END = len(_TRAINING) + 28
_SCRAMBLER = np.packbits(pn127(8 * 127))
# The training as the decisions would show it under each of the four turns, mirrored or not.
_TRAININGS = [
    np.argmax((points[:, None] * _POINTS.conj()).real, axis=1).astype(np.uint8).tobytes()
    for turn in (1, 1j, -1, -1j)
    for points in (_POINTS[_TRAINING] * turn, _POINTS[_TRAINING].conj() * turn)
]


def _header(height: int, width: int, channels: int) -> bytes:
    fields, register = height.to_bytes(2) + width.to_bytes(2) + bytes((channels,)), 0xFFFF
    for bit in np.unpackbits(np.frombuffer(fields, np.uint8)).tolist():
        register = register >> 1 ^ (0xA001 if register & 1 != bit else 0)
    return fields + register.to_bytes(2)


def _points(data: Array) -> Array:
    result: Array = _POINTS[(data[:, None] >> np.array([6, 4, 2, 0], np.uint8) & 3).ravel()]
    return result


def _scrambled(data: Array) -> Array:
    result: Array = data ^ np.resize(_SCRAMBLER, len(data))
    return result


def sample_count(image: Array) -> int:
    return SAMPLES_PER_SYMBOL * (len(_BARKER) + _HEADER_END + 4 * image.size + SPAN)


def modulate(image: Array) -> Iterator[Array]:
    """Samples of unit power, from bytes by row, column and channel."""
    height, width, channels = image.shape
    if not (0 < height <= LARGEST_SIDE and 0 < width <= LARGEST_SIDE):
        raise InputError(
            f"the link carries sides of 1 to {LARGEST_SIDE} pixels, not {width} x {height}; scale the image down"
        )
    opening = np.concatenate(
        (_BARKER, _POINTS[_TRAINING], _points(np.frombuffer(_header(height, width, channels), np.uint8)))
    )
    data = _scrambled(image.ravel(order="F"))
    return shaped(
        chain([opening], (_points(data[n : n + 4096]) for n in range(0, len(data), 4096))), SAMPLES_PER_SYMBOL, ROLLOFF
    )


@kernel
def _values(symbols: Array) -> Array:
    values = np.empty(len(symbols), np.uint8)
    for n in range(len(symbols)):
        values[n] = 2 * (symbols[n].imag < 0) + (symbols[n].real < 0)
    return values


def _packed(values: Array) -> bytes:
    # One multiplication gathers the four pairs of bits in a word into its top byte.
    return bytes((values.view("<u4") * np.uint32(0x40100401) >> 24).astype(np.uint8).tobytes())


class QpskImageDecoder(BurstDecoder):
    known, quadrature = _POINTS[_TRAINING], True

    def __init__(
        self, *, samples_per_symbol: float = SAMPLES_PER_SYMBOL, max_image_mb: float = 256, tap: Tap | None = None
    ) -> None:
        super().__init__(tap)
        self.widest_symbol, self._most_bytes = samples_per_symbol, max_image_mb * 1e6
        self._images = 0

    def _guesses(self, window: Array) -> Iterable[Guess]:
        return (Guess(self.widest_symbol, conjugated=conjugated) for conjugated in (False, True))

    def _open(self) -> int:
        self._data, self._loose, self._recent = bytearray(), np.empty(0, np.uint8), b""
        self._shape: tuple[int, int, int] | None = None
        self._fault = "cut"
        return _HEADER_END

    def _take(self, symbols: Array, track: Track) -> None:
        values = _values(symbols)
        if self._shape:  # a new image may follow a cut one with no break in the signal
            self._recent = self._recent[-len(_TRAINING) :] + values.tobytes()
            if (again := max(self._recent.find(training) for training in _TRAININGS)) >= 0:
                track.wanted = track.count - len(self._recent) + again - len(_BARKER) - SPAN
        values = np.concatenate((self._loose, values))
        self._loose = values[len(values) // 4 * 4 :]
        self._data += _packed(values[: len(values) // 4 * 4])
        if self._shape is None and track.count == _HEADER_END:
            header = bytes(self._data[-7:])
            shape = int.from_bytes(header[:2]), int.from_bytes(header[2:4]), header[4]
            if (
                header != _header(*shape)
                or shape[2] not in (1, 3)
                or not all(0 < side <= LARGEST_SIDE for side in shape)
            ):
                self._fault = "header_crc"
            elif (size := shape[0] * shape[1] * shape[2]) > self._most_bytes:
                self._fault = "too_large"
            else:
                self._shape, self._data, track.wanted = shape, bytearray(), _HEADER_END + 4 * size

    def _close(self, track: Track, offset_s: float, quality: Fields) -> Record | str:
        if self._shape is None:
            return self._fault
        height, width, channels = self._shape
        pixels, count = np.zeros(height * width * channels, np.uint8), max(0, track.count - _HEADER_END) // 4
        pixels[:count] = _scrambled(np.frombuffer(self._data, np.uint8)[:count])
        self._images, self._data = self._images + 1, bytearray()
        fields: Fields = {"width": width, "height": height, "channels": channels, "complete": count == len(pixels)}
        fields |= {"received": share(count, len(pixels)), "conjugated": track.guess.conjugated}
        return Record("image", offset_s, fields | quality, pixels.reshape(self._shape, order="F"))

    def take_metrics(self) -> Fields:
        images, self._images = self._images, 0
        return {"images": images, "failures": self._take_failures(), "locked": self._track is not None}
