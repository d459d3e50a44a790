"""The radios' settings, with what each can reach."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from gridsniff.dsp.isdbt.tuning import uhf_hz
from gridsniff.dsp.units import format_hz
from gridsniff.hw.settings import DriverSettings, FilePath, Hertz, Rate

PLUTO_LOWEST_PLAIN_HZ = 25e6 / 12  # lower rates need the FIR to decimate
USRP_BOARDS_HZ = {
    "any": (0.0, 6e9),
    "lfrx": (0.0, 30e6),
    "wbx": (50e6, 2.2e9),
    "2920": (50e6, 2.2e9),
    "sbx": (400e6, 4.4e9),
    "ubx": (10e6, 6e9),
    "b200": (70e6, 6e9),
}
_OSCILLATOR_ERROR = 30e-6
_MOST_SEARCHED_HZ = 15e3


class RadioSettings(DriverSettings):
    frequency: Annotated[Hertz, Field(ge=0)] | None = None  # on the air or the line, before any converter
    uhf_channel: int | None = None
    region: Literal["americas", "japan"] = "americas"
    rate: Rate = 2e6
    gain_db: float | None = None
    bandwidth: Rate | None = None
    converter: Annotated[Hertz, Field(ge=0)] = 0.0
    inverted: bool = False

    def reach_hz(self) -> tuple[float, float]:
        raise NotImplementedError

    @property
    def center_hz(self) -> float:
        return uhf_hz(self.uhf_channel, self.region) if self.uhf_channel is not None else self.frequency or 0.0

    @property
    def tuned_hz(self) -> float:
        return self.converter - self.center_hz if self.inverted else self.converter + self.center_hz

    @property
    def offset_doubt_hz(self) -> float:
        """How far oscillators may have moved the signal."""
        return min(_OSCILLATOR_ERROR * self.converter, _MOST_SEARCHED_HZ)

    def band(self) -> tuple[float, float | None]:
        return self.rate, self.center_hz

    @model_validator(mode="after")
    def _check_tuning(self) -> Self:
        if (self.frequency is None) == (self.uhf_channel is None):
            raise ValueError("give either frequency or uhf_channel")
        low, high = self.reach_hz()
        if not low <= self.tuned_hz <= high:
            advice = (
                "; below that it needs an up-converter, whose oscillator the key converter names"
                if self.tuned_hz < low
                else ""
            )
            raise ValueError(
                f"frequency: this radio tunes from {format_hz(low)} to {format_hz(high)}, not to {format_hz(self.tuned_hz)}{advice}"
            )
        return self


class PlutoSettings(RadioSettings):
    uri: str
    rate: Annotated[Hertz, Field(ge=520_834, le=61.44e6)] = 2e6
    gain_db: Annotated[float, Field(ge=-3, le=73)] | None = None
    agc: Literal["slow_attack", "fast_attack", "hybrid"] = "slow_attack"
    chip: Literal["ad9363", "ad9364"] = "ad9363"
    fir: FilePath | None = None

    @field_validator("uri")
    @classmethod
    def _check_uri(cls, uri: str) -> str:
        # With no host, libiio would search the network.
        if not re.fullmatch(r"ip:[\w\[]\S*|usb:[\d.]*|local:", uri):
            raise ValueError('name the device, like "ip:192.168.2.1" or "usb:"')
        return uri

    def reach_hz(self) -> tuple[float, float]:
        return (325e6, 3.8e9) if self.chip == "ad9363" else (70e6, 6e9)


class UsrpSettings(RadioSettings):
    address: str
    board: Literal["any", "lfrx", "wbx", "2920", "sbx", "ubx", "b200"] = "any"
    subdevice: str | None = None
    antenna: str | None = None
    library: str | None = None

    @field_validator("address")
    @classmethod
    def _check_address(cls, address: str) -> str:
        # With no address, UHD would broadcast for devices.
        if not address.strip():
            raise ValueError('name the device, like "192.168.10.2" or "type=b200,serial=31A5F0C"')
        if "=" not in address:
            return f"addr={address}"
        # So it would with a serial number or a name alone. Only a USB radio needs no address.
        return address if re.search(r"\b(addr\d*|type|resource)\s*=", address) else f"type=b200,{address}"

    def reach_hz(self) -> tuple[float, float]:
        return USRP_BOARDS_HZ[self.board]


class BladeRfSettings(RadioSettings):
    device: str = ""  # like "*:serial=f12ce1"; the first one on USB if empty
    rate: Annotated[Hertz, Field(ge=80e3, le=61.44e6)] = 2e6
    library: str | None = None

    def reach_hz(self) -> tuple[float, float]:
        return 70e6, 6e9
