"""The table of signals, and each one's options. A decoder's module is imported only when it is made."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from gridsniff.daemon.reports.udp import parse_udp
from gridsniff.dsp.isdbt.tuning import require_cover
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.mac.integrity import parse_address
from gridsniff.dsp.stream import Decoder, Fields, Tap
from gridsniff.hw.settings import Hertz, Settings


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


class SignalOptions(Settings):
    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        """Raise InputError if the signal does not fit such a stream."""

    def arguments(self, live: bool) -> Fields:
        """For the decoder."""
        return {}


class PrimeOptions(SignalOptions):
    channel: Annotated[tuple[int | Literal["all"], ...], BeforeValidator(_listed)] = ()
    sna: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    payload: Literal["full", "headers"] = "full"
    conventions: dict[str, str] = Field(default_factory=dict)
    effort: Annotated[float, Field(ge=0, le=100)] = 4.0
    silence_s: Annotated[float, Field(gt=0)] = 900.0
    max_offset: Annotated[Hertz, Field(ge=0, le=15e3)] = 0.0

    @field_validator("sna")
    @classmethod
    def _check_sna(cls, addresses: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(parse_address(address).hex(":") for address in addresses)

    @field_validator("conventions")
    @classmethod
    def _check_conventions(cls, chosen: dict[str, str]) -> dict[str, str]:
        Conventions.from_names(chosen)
        return chosen

    @property
    def channels(self) -> list[int] | str | None:
        return "all" if "all" in self.channel else [int(channel) for channel in self.channel] or None

    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        tuning.choose(self.channels, rate_hz, center_hz)

    def arguments(self, live: bool) -> Fields:
        renamed = {"channels": self.channels, "max_offset_hz": self.max_offset, "hold_s": 1.0 if live else 120.0}
        return self.model_dump(exclude={"channel", "max_offset"}) | renamed


class IsdbtOptions(SignalOptions):
    publish_stream: bool = False
    udp: str | None = None

    @field_validator("udp")
    @classmethod
    def _check_udp(cls, url: str) -> str:
        parse_udp(url)
        return url

    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        require_cover(rate_hz, center_hz)


class QpskImageOptions(SignalOptions):
    samples_per_symbol: Annotated[float, Field(ge=2, le=64)] = 8.0
    images_mb: Annotated[float, Field(ge=0, le=1e6)] = 100.0

    def arguments(self, live: bool) -> Fields:
        # The largest image that the link allows would not fit twice in a small Pi.
        return {"samples_per_symbol": self.samples_per_symbol, "max_image_mb": 48 if live else 256}


@dataclass(frozen=True)
class Signal:
    options: type[SignalOptions]
    decoder: str
    warm_up: str
    product: str  # the kind of record that means something was decoded
    shown: tuple[str, ...]  # the kinds that `decode` prints
    outputs: tuple[str, ...] = ()  # what `--out` takes, besides .jsonl and .txt
    radio: dict[str, float] = field(default_factory=dict)  # defaults for a radio's keys
    usual_rate_hz: float | None = None  # for a file that states none
    metrics_every_s: float = float("inf")  # in `decode`

    def make_decoder(self, options: SignalOptions, live: bool = False, tap: Tap | None = None) -> Decoder:
        make: Callable[..., Decoder] = resolve_name(f"gridsniff.dsp.{self.decoder}")
        return make(**options.arguments(live), tap=tap)

    def compile(self) -> None:
        resolve_name(f"gridsniff.dsp.warm_up:{self.warm_up}")()


_STATE = ("event", "metrics")
SIGNALS = {
    "prime": Signal(
        PrimeOptions,
        "prime.decoder:PrimeDecoder",
        "prime",
        "frame",
        ("frame",),
        (".csv", ".pcapng"),
        {"rate": 1e6, "frequency": 0},
    ),
    "isdbt": Signal(
        IsdbtOptions, "isdbt.decoder:IsdbtDecoder", "isdbt", "stream", _STATE, (".ts",), {"rate": 64e6 / 63}, None, 1.0
    ),
    "qpsk-image": Signal(
        QpskImageOptions,
        "links.qpsk_image:QpskImageDecoder",
        "qpsk_image",
        "image",
        ("image",),
        (".png",),
        {"rate": 2e6},
        2e6,
    ),
    "bpsk": Signal(SignalOptions, "links.bpsk:BpskDecoder", "bpsk", "frame", ("frame",), (".csv",), {"rate": 1e6}, 1e6),
    "am": Signal(SignalOptions, "links.am:AmDecoder", "am", "audio", _STATE, (".wav",), {"rate": 1e6}),
}
