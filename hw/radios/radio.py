"""What the radios have in common, and the source that any of them makes."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Protocol

from gridsniff.dsp.stream import Array, Fields, SampleBlock
from gridsniff.dsp.units import format_hz
from gridsniff.hw.radios.settings import RadioSettings
from gridsniff.hw.source import DeviceError, LossReporter, Report

_TIMEOUTS_IN_A_ROW = 3
_TUNING_TOLERANCE_HZ = 100.0
_GAIN_TOLERANCE_DB = 3.5


def block_size(rate_hz: float) -> int:
    """About a thirtieth of a second."""
    return 1 << max(12, round(rate_hz / 30).bit_length() - 1)


def check_tuning(asked_hz: float, tuned_hz: float) -> None:
    """Libraries move what is out of reach to the nearest value, with no error."""
    if abs(tuned_hz - asked_hz) > _TUNING_TOLERANCE_HZ:
        raise DeviceError(
            f"its board cannot reach {format_hz(asked_hz)}, only {format_hz(tuned_hz)}; change frequency or board"
        )


def check_gain(asked_db: float, set_db: float) -> None:
    if abs(set_db - asked_db) > _GAIN_TOLERANCE_DB:
        raise DeviceError(f"its gain cannot be {asked_db:g} dB at this frequency, only {set_db:g}; change the gain")


def check_bandwidth(asked_hz: float | None, set_hz: float) -> None:
    """A wider filter only lets more through."""
    if asked_hz and set_hz < 0.8 * asked_hz:
        raise DeviceError(f"its bandwidth cannot be {format_hz(asked_hz)}, only {format_hz(set_hz)}; lower bandwidth")


@dataclass(frozen=True)
class Reading:
    samples: Array
    lost: int = 0
    clipped: int = 0


class Radio(Protocol):
    """Opened when it is made. Faults are DeviceErrors."""

    def start_receiving(self) -> float:
        """Returns the true rate."""

    def read(self) -> Reading | None:
        """None after a timeout, once the stream has been restarted."""

    def start_sending(self, gain_db: float | None) -> float:
        """Starts at the lowest power, and only then goes to `gain_db` if that is given. Returns the true rate."""

    def send(self, samples: Array) -> None: ...

    def close(self) -> None:
        """Turns the transmitter off first, if it was on."""


class RadioSource:
    def __init__(self, open_radio: Callable[[], Radio], settings: RadioSettings, report: Report) -> None:
        self._open, self._settings = open_radio, settings
        self._losses = LossReporter(report, "the radio dropped samples")
        self._health: Fields = {"tuned_hz": settings.tuned_hz, "rate_hz": None, "timeouts": 0}

    def health(self) -> Fields:
        return self._health | self._losses.health()

    def blocks(self) -> Generator[SampleBlock, None, None]:
        health, index, timeouts = self._health, 0, 0
        with closing(self._open()) as radio:
            rate_hz = health["rate_hz"] = radio.start_receiving()
            while True:
                reading = radio.read()
                if reading is None:
                    health["timeouts"] += 1
                    if (timeouts := timeouts + 1) >= _TIMEOUTS_IN_A_ROW:
                        raise DeviceError("the radio has stopped sending samples; check its cable and its power")
                    continue
                timeouts, index = 0, index + reading.lost
                self._losses.note(reading.lost)
                samples = reading.samples.conj() if self._settings.inverted else reading.samples
                time_s = time.time() - len(samples) / rate_hz
                yield SampleBlock(
                    samples, rate_hz, self._settings.center_hz, "FS", index, time_s, reading.lost, reading.clipped
                )
                index += len(samples)
