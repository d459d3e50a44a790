"""How samples are laid out as bytes."""

import re
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array


@dataclass(frozen=True)
class Datatype:
    element: str  # a numpy type; "<i3" is packed 24-bit
    is_complex: bool
    full_scale: float | None = None  # of integers; their whole range by default
    channels: int = 1  # interleaved
    channel: int = 0  # the one that is read
    spare_bits: int = 0  # at the top of each integer, as when 24 bits lie in the low three bytes of four

    @property
    def size(self) -> int:
        return int(self.element[2:]) * (1 + self.is_complex) * self.channels

    @property
    def _scale(self) -> float:
        return self.full_scale or float(1 << 8 * int(self.element[2:]) - 1)

    def decode(self, data: bytes) -> tuple[Array, int]:
        """The samples, and how many of them are at the limits."""
        if self.element == "<i3":
            raw = np.pad(np.frombuffer(data, np.uint8).reshape(-1, 3), ((0, 0), (1, 0))).view("<i4").ravel() >> 8
        else:
            raw = np.frombuffer(data, self.element)
        raw, width = raw << self.spare_bits if self.spare_bits else raw, 1 + self.is_complex
        with np.errstate(over="ignore", invalid="ignore"):
            values = raw.reshape(-1, self.channels, width)[:, self.channel].astype(np.float32).ravel()
        clipped = 0
        if self.element[1] != "f":
            if self.element[1] == "u":
                values -= self._scale
            highest = self._scale - (1 << self.spare_bits)
            if values.max(initial=0) >= highest or values.min(initial=0) <= -self._scale:
                limits = (values >= highest) | (values <= -self._scale)
                clipped = int(np.count_nonzero(limits[::2] | limits[1::2] if self.is_complex else limits))
            values *= np.float32(1 / self._scale)
        return values.view(np.complex64) if self.is_complex else values, clipped

    def encode(self, samples: Array) -> bytes:
        if samples.dtype.kind == "c" and not self.is_complex:
            raise InputError("these samples are complex: choose a complex format, such as SigMF or .cf32")
        values = samples.astype(np.complex64).view(np.float32) if self.is_complex else samples
        if self.element[1] != "f":
            values = np.clip(np.rint(values * self._scale), -self._scale, self._scale - 1)
            values = values + self._scale if self.element[1] == "u" else values
        return values.astype(self.element).tobytes()


RAW = {
    "cf32": Datatype("<f4", True),
    "cs16": Datatype("<i2", True),
    "cs8": Datatype("<i1", True),
    "cu8": Datatype("<u1", True),
    "sc16q11": Datatype("<i2", True, 2048),
    "f32": Datatype("<f4", False),
    "s16": Datatype("<i2", False),
}


def from_sigmf(name: object, channels: int = 1) -> Datatype:
    match = re.fullmatch(r"([rc])(f32|f64|[iu]8|[iu]16|[iu]32)(?:_([lb])e)?", str(name).lower())
    if not match:
        raise InputError(f"core:datatype {name!r} is no SigMF sample type; it should look like cf32_le or ri16_le")
    element = f"{'>' if match[3] == 'b' else '<'}{match[2][0]}{int(match[2][1:]) // 8}"
    return Datatype(element, match[1] == "c", channels=channels)
