"""What is simulated: a modulation, a code, a waveform and a channel."""

from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.blocks.constellations import Constellation
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array

CHANNELS = ("awgn", "multipath", "rayleigh", "impulses")
CODE_RATES = {"none": 1.0, "hamming": 4 / 7, "convolutional": 1 / 2}
# Three paths, a symbol or an OFDM sample apart, with unit energy.
PATHS = np.array([1, 0.45j, -0.25]) / np.linalg.norm([1, 0.45, 0.25])
IMPULSE_CHANCE, IMPULSE_POWER = 0.01, 100.0  # of each symbol or OFDM sample; over the background noise
MAX_FFT = 32768


@dataclass(frozen=True)
class Ofdm:
    size: int
    used: int
    prefix: int = 0

    def __post_init__(self) -> None:
        if not (1 <= self.used <= self.size <= MAX_FFT and 0 <= self.prefix <= self.size):
            raise InputError(f"OFDM needs 1 <= USED <= NFFT <= {MAX_FFT} and 0 <= CP <= NFFT, like 64:48:16")

    @property
    def carriers(self) -> Array:
        return (np.arange(self.used) - self.used // 2) % self.size


@dataclass(frozen=True)
class Chain:
    constellation: Constellation
    code: str = "none"
    decisions: str = "soft"
    channel: str = "awgn"
    equaliser: str = "zf"
    rolloff: float = 0.35
    ofdm: Ofdm | None = None

    def noise_power(self, ebn0_db: float) -> float:
        """Against a symbol's unit energy. A prefix costs its share of the energy."""
        useful = self.ofdm.size / (self.ofdm.size + self.ofdm.prefix) if self.ofdm else 1
        return float(10 ** (-ebn0_db / 10) / (self.constellation.bits * CODE_RATES[self.code] * useful))

    @property
    def label(self) -> str:
        waveform = (
            f"OFDM {self.ofdm.size}:{self.ofdm.used}:{self.ofdm.prefix}" if self.ofdm else f"RRC {self.rolloff:g}"
        )
        channel = {"awgn": "", "multipath": f"multipath, {self.equaliser}"}.get(self.channel, self.channel)
        return ", ".join(
            filter(
                None,
                (self.constellation.name, waveform, channel, f"{self.code} {self.decisions}" * (self.code != "none")),
            )
        )
