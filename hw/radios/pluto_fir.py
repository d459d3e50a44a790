"""The AD9363's FIR, in the text that its driver reads. The taps run at the sample rate times the decimation."""

import re
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.stream import Array

MAX_TAPS, TAP_STEP = 128, 16
_UNITY = 1 << 15


@dataclass(frozen=True)
class Fir:
    """Taps have a pass-band gain of 1, and the same count on both sides."""

    decimation: int
    transmit: Array
    receive: Array

    def text(self) -> str:
        # Receive taps are doubled and then lose 6 dB, which keeps one more bit. Interpolation divides by its factor.
        scaled = np.column_stack((self.transmit * self.decimation, self.receive * 2)) * _UNITY
        halved = np.abs(scaled).max(axis=0) >= _UNITY
        rows = np.clip(np.rint(scaled / np.where(halved, 2, 1)), -_UNITY, _UNITY - 1).astype(int)
        head = f"RX 3 GAIN {0 if halved[1] else -6} DEC {self.decimation}\nTX 3 GAIN 0 INT {self.decimation}\n"
        return head + "".join(f"{transmit},{receive}\n" for transmit, receive in rows) + "\n"


def most_taps(rate_hz: float) -> int:
    """The filter's clock cannot rise with the rate for ever."""
    return MAX_TAPS if rate_hz <= 40e6 else 96 if rate_hz <= 53_333_333 else 64


def count_taps(text: str) -> int:
    return len(re.findall(r"(?m)^\s*-?\d", text))


def wide_taps(decimation: int, count: int = MAX_TAPS) -> Array:
    """A low-pass that only keeps aliases out."""
    taps = np.sinc((np.arange(count) - (count - 1) / 2) / decimation) * np.kaiser(count, 7.0)
    result: Array = taps / taps.sum()
    return result
