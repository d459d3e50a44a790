"""Each driver's settings. Checking them needs no numpy and touches no device."""

import json
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from gridsniff.dsp.units import format_hz, parse_hz


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", ""), path.expanduser())


Hertz = Annotated[float, BeforeValidator(lambda value: parse_hz(value) if isinstance(value, str) else value)]
Rate = Annotated[Hertz, Field(gt=0, le=2.5e9)]
FilePath = Annotated[Path, AfterValidator(_beside_config)]  # relative to the configuration file

SCOPE_CLOCK_HZ = 40e6
SCOPE_SPANS_V = (1.1, 3.5, 5.2, 11.0)
MAX_SCOPES = 16


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class DriverSettings(Settings):
    def band(self) -> tuple[float, float | None] | None:
        """The rate and, for complex samples, the centre on the line; None if only the device can tell."""
        return None


def scope_divider(rate_hz: float) -> tuple[int, int]:
    """The ClockTicks and ClockScale nearest to a rate."""
    pairs = ((ticks, max(1, round(SCOPE_CLOCK_HZ / rate_hz / ticks))) for ticks in range(40, 14, -1))
    return min(pairs, key=lambda pair: abs(SCOPE_CLOCK_HZ / (pair[0] * pair[1]) - rate_hz))


class BitScopeSettings(DriverSettings):
    links: Annotated[tuple[Annotated[str, Field(min_length=1)], ...], Field(max_length=MAX_SCOPES)] = ()
    scan: bool = False
    rate: Annotated[Hertz, Field(ge=1e3, le=2.5e6)] = 250e3
    range_v: float | None = None
    trigger_v: Annotated[float, Field(gt=0, le=5.5)] | None = None
    mode: Literal["auto", "relay", "trigger", "stream"] = "auto"
    backend: Literal["serial", "bitlib"] = "serial"
    library: str = "libBitLib.so"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.links and not self.scan:
            raise ValueError('links is missing: name each scope, like links = ["/dev/ttyUSB0"], or set scan = true')
        if len(set(self.links)) < len(self.links):
            raise ValueError("links names the same scope twice; give each once")
        if self.mode == "stream" and (len(self.links) > 1 or self.backend != "serial"):
            raise ValueError('mode = "stream" takes one link and the serial backend')
        if self.range_v not in (None, *SCOPE_SPANS_V):
            raise ValueError("range_v must be 1.1, 3.5, 5.2 or 11; leave it out to follow the signal")
        ticks, scale = scope_divider(self.rate)
        if abs((nearest := SCOPE_CLOCK_HZ / (ticks * scale)) / self.rate - 1) > 1e-5:
            raise ValueError(f"a BitScope cannot sample at this rate; the nearest is {format_hz(nearest, 'S/s')}")
        return self

    def band(self) -> tuple[float, float | None]:
        return self.rate, None


class FileSettings(DriverSettings):
    path: FilePath
    loop: bool = False
    rate: Rate | None = None
    center: Hertz | None = None
    format: str | None = None
    column: str | None = None


class AlsaSettings(DriverSettings):
    device: Annotated[str, Field(min_length=1)]  # never ALSA's default, which resamples
    rate: Annotated[Hertz, Field(ge=8e3, le=1536e3, multiple_of=1)] = 192e3
    format: Literal["s16", "s24", "s32", "f32"] | None = None
    channels: Annotated[int, Field(ge=1, le=64)] | None = None
    column: Annotated[int, Field(ge=1, le=64)] = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.column > (self.channels or self.column):
            raise ValueError("column counts from 1, and cannot be more than channels")
        return self

    def band(self) -> tuple[float, float | None]:
        return self.rate, None


def _as_arguments(value: object) -> object:
    """One string is for --set; a configuration has a list."""
    if isinstance(value, str) and value.lstrip().startswith("["):
        return json.loads(value)
    if isinstance(value, str):
        raise ValueError('give a list, like ["rtl_sdr", "-f", "557e6", "-"]; no shell is run')
    return value


class CommandSettings(DriverSettings):
    command: Annotated[
        tuple[Annotated[str, Field(pattern=r"^[^\x00]*$")], ...], BeforeValidator(_as_arguments), Field(min_length=1)
    ]
    format: Literal["cf32", "cs16", "cs8", "cu8", "sc16q11", "f32", "s16", "s24", "s24_le", "s32"]
    rate: Annotated[Hertz, Field(ge=1e3, le=61.44e6)]
    center: Hertz | None = None
    channels: Annotated[int, Field(ge=1, le=64)] = 1
    column: Annotated[int, Field(ge=1, le=64)] = 1

    @property
    def is_complex(self) -> bool:
        return self.format.startswith(("c", "sc"))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.column > self.channels:
            raise ValueError("column counts from 1, and cannot be more than channels; stereo is channels = 2")
        if self.center and not self.is_complex:
            raise ValueError(f"{self.format} is real, and has no centre; leave center out, or give a complex format")
        return self

    def band(self) -> tuple[float, float | None]:
        return self.rate, self.center or 0.0 if self.is_complex else None
