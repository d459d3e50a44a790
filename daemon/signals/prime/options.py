"""PRIME's configuration keys."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from gridsniff.daemon.signals.options import Effort, MaxOffset, OneOrMore, Payload, SignalOptions, SubnetAddresses
from gridsniff.dsp.blocks.adoption import check_choices
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import CHOICES
from gridsniff.dsp.stream import Fields


class Options(SignalOptions):
    channel: Annotated[tuple[int | Literal["all"], ...], OneOrMore] = ()
    sna: SubnetAddresses = ()
    payload: Payload = "full"
    conventions: dict[str, Annotated[str, BeforeValidator(str)]] = Field(default_factory=dict)
    effort: Effort = 4.0
    silence_s: Annotated[float, Field(gt=0)] | None = None
    max_offset: MaxOffset = 0.0

    @field_validator("conventions")
    @classmethod
    def _check_conventions(cls, chosen: dict[str, str]) -> dict[str, str]:
        check_choices(chosen, CHOICES)
        return chosen

    @property
    def channels(self) -> list[int] | str | None:
        return "all" if "all" in self.channel else [int(channel) for channel in self.channel] or None

    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        tuning.choose(self.channels, rate_hz, center_hz)

    def arguments(self, live: bool) -> Fields:
        renamed = {"channels": self.channels, "max_offset_hz": self.max_offset, "hold_s": 1.0 if live else 120.0}
        return self.model_dump(exclude={"channel", "max_offset"}) | renamed
