"""PSK, QAM and PAM with Gray labels and unit mean energy. Point n carries the label n."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array

NAMES = (
    "bpsk",
    "qpsk",
    *(f"{n}psk" for n in (8, 16, 32, 64)),
    *(f"{n}qam" for n in (4, 8, 16, 32, 64)),
    *(f"{n}pam" for n in (2, 4, 8)),
)
_ALIASES = {"2psk": "bpsk", "4psk": "qpsk"}


@kernel
def _nearest(received: Array, points: Array) -> Array:
    labels, best = np.zeros(len(received), np.uint8), np.full(len(received), np.inf, np.float32)
    for label in range(len(points)):
        x, y = points[label].real, points[label].imag
        for n in range(len(received)):
            distance = (received[n].real - x) ** 2 + (received[n].imag - y) ** 2
            labels[n] = label if distance < best[n] else labels[n]
            best[n] = min(distance, best[n])
    return labels


@dataclass(frozen=True)
class Constellation:
    name: str
    points: Array

    @property
    def bits(self) -> int:
        return len(self.points).bit_length() - 1

    @property
    def label_bits(self) -> Array:
        return np.unpackbits(np.arange(len(self.points), dtype=np.uint8)[:, None], axis=1)[:, -self.bits :]

    def decide(self, received: Array) -> Array:
        return _nearest(np.ascontiguousarray(received, np.complex64), self.points)

    def soft_bits(self, received: Array) -> Array:
        """Max-log, positive for 0, by symbol and bit."""
        distances = np.abs(received - self.points[:, None]) ** 2
        return np.column_stack(
            [distances[ones == 1].min(axis=0) - distances[ones == 0].min(axis=0) for ones in self.label_bits.T]
        )


def _gray_places(count: int) -> Array:
    return np.argsort(np.arange(count) ^ np.arange(count) >> 1)


def _grid(columns: int, rows: int) -> Array:
    points: Array = np.add.outer(
        2 * _gray_places(columns) - columns + 1, 1j * (2 * _gray_places(rows) - rows + 1)
    ).ravel()
    return points


@cache
def constellation(name: str) -> Constellation:
    name = _ALIASES.get(plain := name.lower().replace("-", ""), plain)
    if name not in NAMES:
        raise InputError(f"there is no modulation {name!r}; choose from {', '.join(NAMES)}")
    order = {"b": 2, "q": 4}.get(name[0]) or int(name[:-3])
    if name.endswith("psk"):
        points = np.exp(2j * np.pi * _gray_places(order) / order)
    else:
        rows = 1 if name.endswith("pam") else 1 << (order.bit_length() - 1) // 2
        points = _grid(order // rows, rows)
    if name == "32qam":  # the outer columns of 8 x 4 fold onto the top and the bottom of a cross
        outer = np.abs(points.real) == 7
        points[outer] = np.sign(points.real[outer]) * (4 - np.abs(points.imag[outer])) + 5j * np.sign(
            points.imag[outer]
        )
    return Constellation(name, (points / np.sqrt(np.mean(np.abs(points) ** 2))).astype(np.complex64))
