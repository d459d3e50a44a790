"""The table of signals, and each one's options. A decoder's module is imported only when it is made."""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.mac.integrity import parse_address
from gridsniff.dsp.stream import Decoder, Fields, Tap
from gridsniff.hw.settings import Settings


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


class SignalOptions(Settings):
    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        """Raise InputError if the signal does not fit such a stream."""

    def arguments(self, live: bool) -> Fields:
        """For the decoder."""
        return self.model_dump()


class PrimeOptions(SignalOptions):
    channel: Annotated[tuple[int | Literal["all"], ...], BeforeValidator(_listed)] = ()
    sna: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    payload: Literal["full", "headers"] = "full"
    conventions: dict[str, str] = Field(default_factory=dict)
    effort: Annotated[float, Field(ge=0, le=100)] = 4.0
    silence_s: Annotated[float, Field(gt=0)] = 900.0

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
        return self.model_dump(exclude={"channel"}) | {"channels": self.channels, "hold_s": 1.0 if live else 120.0}


@dataclass(frozen=True)
class Signal:
    options: type[SignalOptions]
    decoder: str
    warm_up: str
    results: tuple[str, ...]  # the kinds of record that `decode` prints
    outputs: tuple[str, ...] = ()  # what `--out` takes, besides .jsonl and .txt

    def make_decoder(self, options: SignalOptions, live: bool = False, tap: Tap | None = None) -> Decoder:
        make: Callable[..., Decoder] = resolve_name(self.decoder)
        return make(**options.arguments(live), tap=tap)


SIGNALS = {
    "prime": Signal(
        PrimeOptions,
        "gridsniff.dsp.prime.decoder:PrimeDecoder",
        "gridsniff.dsp.prime.warm_up:warm_up",
        ("frame",),
        (".csv", ".pcapng"),
    ),
}
