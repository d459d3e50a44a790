"""A Pluto's settings and signal path: an antenna, or a cable from its transmitter back to its receiver."""

import errno
import re
import threading
from collections.abc import Callable, Iterator

import numpy as np
from scipy import signal

from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.impairments import gaussian
from gridsniff.dsp.stream import Array
from gridsniff.hw.radios.pluto import OVERFLOW, PHY, RECEIVER, STATUS_REGISTER, TRANSMITTER
from gridsniff.hw.radios.settings import PLUTO_LOWEST_PLAIN_HZ

# Takes the frequency and the rate that are set, and yields what is on the air.
Antenna = Callable[[float, float], Iterator[Array]]
_CABLE_LOSS_DB = 20.0
_RADIO = {"hardwaregain": "0", "rf_bandwidth": "18000000", "sampling_frequency": "30720000"}
# Device, then "INPUT channel", "OUTPUT channel", "DEBUG" or "", then attribute.
ATTRIBUTES = {
    PHY: {
        "OUTPUT altvoltage0": {"frequency": "2400000000", "powerdown": "0"},
        "OUTPUT altvoltage1": {"frequency": "2450000000", "powerdown": "0"},
        "INPUT voltage0": _RADIO | {"gain_control_mode": "slow_attack"},
        "OUTPUT voltage0": _RADIO | {"hardwaregain": "-10"},
        "INPUT out": {"voltage_filter_fir_en": "0"},
        "": {"filter_fir_config": ""},
    },
    TRANSMITTER: {
        "OUTPUT voltage0": {"sampling_frequency": ""},
        "OUTPUT voltage1": {},
        **{f"OUTPUT altvoltage{n}": {"raw": "1"} for n in range(4)},
    },
    RECEIVER: {
        "INPUT voltage0": {"sampling_frequency": ""},
        "INPUT voltage1": {},
        "DEBUG": {"direct_reg_access": "0x0"},
    },
}


class EmulatedPluto:
    def __init__(self, antenna: Antenna | None = None) -> None:
        self.values = {
            (device, place, name): value
            for device, places in ATTRIBUTES.items()
            for place, own in places.items()
            for name, value in own.items()
        }
        self.writes: list[tuple[str, str, str]] = []
        self.overflow = self.sending = False
        self.dividing = {RECEIVER: True, TRANSMITTER: True}  # the FPGA's divide-by-8, as another program may leave it
        self._antenna = antenna
        self._air: Iterator[Array] | None = None
        self._cable, self._cycle = SampleBuffer(), np.empty(0, np.complex64)
        self._changed = threading.Condition()
        self._response: Array = np.ones(1)
        self._history: Array = np.zeros(0, np.complex64)
        self._decimation = 1
        self._random = np.random.default_rng(0)

    def _number(self, place: str, name: str) -> float:
        return float(self.values[PHY, place, name])

    @property
    def rate_hz(self) -> float:
        return self._number("INPUT voltage0", "sampling_frequency")

    def _load_fir(self, text: str) -> None:
        receive, taps = (
            re.search(r"^RX 3 GAIN (-?\d+) DEC ([124])$", text, re.MULTILINE),
            re.findall(r"^(-?\d+),(-?\d+)$", text, re.MULTILINE),
        )
        if not receive or not text.endswith("\n\n") or len(taps) % 16 or not 0 < len(taps) <= 128:
            raise OSError(errno.EINVAL, "bad filter")
        self._decimation, columns = int(receive[2]), np.array(taps, float).T / 32768
        # Interpolating, filtering twice and decimating again is one filter at the sample rate.
        both = np.convolve(columns[0], columns[1] * 2 ** (int(receive[1]) / 6))
        self._response = both[(len(both) // 2) % self._decimation :: self._decimation]

    def read(self, device: str, place: str, name: str) -> str:
        if device != PHY and name == "sampling_frequency":
            return str(round(self.rate_hz / (8 if self.dividing[device] else 1)))
        if name == "hardwaregain":  # it is clamped with no error
            return f"{min(self._number(place, name), 71):f} dB"
        return hex(OVERFLOW * self.overflow) if name == "direct_reg_access" else self.values[device, place, name]

    def write(self, device: str, place: str, name: str, value: str) -> None:
        """Refuses what the real driver would."""
        if device != PHY and name == "sampling_frequency":
            if int(value) not in (round(self.rate_hz), round(self.rate_hz / 8)):
                raise OSError(errno.EINVAL, "refused")
            self.dividing[device] = int(value) != round(self.rate_hz)
            return
        filtering = self._number("INPUT out", "voltage_filter_fir_en")
        lowest_hz = PLUTO_LOWEST_PLAIN_HZ / (self._decimation if filtering else 1)
        refused = {
            "sampling_frequency": lambda: not lowest_hz <= float(value) <= 61.44e6,
            "frequency": lambda: not 325e6 <= float(value) <= 3.8e9,
            "voltage_filter_fir_en": lambda: value == "0" and self.rate_hz < PLUTO_LOWEST_PLAIN_HZ,
            "filter_fir_config": lambda: bool(filtering),
            "hardwaregain": lambda: (
                place == "INPUT voltage0" and self.values[PHY, place, "gain_control_mode"] != "manual"
            ),
        }
        if (device, place, name) not in self.values or (name in refused and refused[name]()):
            raise OSError(errno.EINVAL, "refused")
        if name == "filter_fir_config":
            self._load_fir(value)
        if name == "direct_reg_access":
            self.overflow &= [int(word, 0) for word in value.split()] != [STATUS_REGISTER, OVERFLOW]
            return
        if (place, name) == ("OUTPUT altvoltage0", "frequency"):
            self._air = None
        self.values[device, place, name] = value
        self.writes.append((place, name, value))

    def transmit(self, data: bytes, cyclic: bool) -> None:
        samples = (np.frombuffer(data, "<i2") / np.float32(32768)).view(np.complex64)
        with self._changed:
            self.sending, self._cycle = not cyclic, samples if cyclic else samples[:0]
            self._cable.drop_before(self._cable.end - (0 if cyclic else round(self.rate_hz)))  # nobody is listening
            self._cable.append(samples)
            self._changed.notify_all()

    def stop_transmitting(self) -> None:
        with self._changed:
            self._cable.take(len(self._cable.data) if len(self._cycle) else 0)
            self.sending, self._cycle = False, self._cycle[:0]
            self._changed.notify_all()

    def _from_cable(self, count: int) -> Array:
        with self._changed:
            # A host that is a moment late is no underrun here.
            self._changed.wait_for(lambda: not self.sending or len(self._cable.data) >= count, 2)
            while len(self._cycle) and len(self._cable.data) < count:
                self._cable.append(self._cycle)
            samples = self._cable.take(count)
        samples = np.concatenate((self._history, np.pad(samples, (0, count - len(samples)))))
        self._history = samples[-128:]
        if self._number("INPUT out", "voltage_filter_fir_en"):
            samples = signal.oaconvolve(samples, self._response)[: len(samples)]
        return samples[-count:]

    def receive(self, count: int) -> bytes:
        if self.dividing[RECEIVER]:
            return self._receive(8 * count)[::8].tobytes()
        return self._receive(count).tobytes()

    def _receive(self, count: int) -> Array:
        if self._antenna:
            if self._air is None:
                self._air, self._cable = (
                    self._antenna(self._number("OUTPUT altvoltage0", "frequency"), self.rate_hz),
                    SampleBuffer(),
                )
            while len(self._cable.data) < count:
                self._cable.append(next(self._air, np.zeros(count, np.complex64)))
            samples = self._cable.take(count)
        else:
            manual = self.values[PHY, "INPUT voltage0", "gain_control_mode"] == "manual"
            gain_db = (
                self._number("OUTPUT voltage0", "hardwaregain")
                - _CABLE_LOSS_DB
                + self._number("INPUT voltage0", "hardwaregain")
            )
            samples = self._from_cable(count) * (10 ** (gain_db / 20) if manual else 0.5)
        levels = (samples * 2048 + gaussian(self._random, count, True)).astype(np.complex64).view(np.float32)
        pairs: Array = np.clip(np.rint(levels), -2048, 2047).astype("<i2").reshape(-1, 2)
        return pairs
