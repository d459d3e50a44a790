"""What the radios have in common, and the source that any of them makes."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Protocol

from gridsniff.dsp.stream import Array, Fields, SampleBlock
from gridsniff.hw.radios.settings import RadioSettings
from gridsniff.hw.source import DeviceError, Report

_TIMEOUTS_IN_A_ROW = 3
_OVERFLOW_EVENT_EVERY_S = 60.0


def block_size(rate_hz: float) -> int:
    """About a thirtieth of a second."""
    return 1 << max(12, round(rate_hz / 30).bit_length() - 1)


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
        self._open, self._settings, self._report = open_radio, settings, report
        self._health: Fields = {
            "tuned_hz": settings.tuned_hz,
            "rate_hz": None,
            "overflows": 0,
            "lost_samples": 0,
            "timeouts": 0,
        }

    def health(self) -> Fields:
        return dict(self._health)

    def blocks(self) -> Generator[SampleBlock, None, None]:
        health, index, timeouts, quiet_until_s = self._health, 0, 0, 0.0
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
                health["overflows"] += reading.lost > 0
                health["lost_samples"] += reading.lost
                if reading.lost and time.monotonic() >= quiet_until_s:
                    quiet_until_s = time.monotonic() + _OVERFLOW_EVENT_EVERY_S
                    self._report("overflow", {"error": "the radio dropped samples", "lost": reading.lost})
                samples = reading.samples.conj() if self._settings.inverted else reading.samples
                time_s = time.time() - len(samples) / rate_hz
                yield SampleBlock(
                    samples, rate_hz, self._settings.center_hz, "FS", index, time_s, reading.lost, reading.clipped
                )
                index += len(samples)
