"""G3's configuration keys."""

from typing import Annotated

from pydantic import Field, field_validator

from gridsniff.daemon.signals.options import Effort, Payload, SignalOptions
from gridsniff.dsp.blocks.adoption import check_choices
from gridsniff.dsp.g3.band import room_hz
from gridsniff.dsp.g3.conventions import CHOICES


class Options(SignalOptions):
    payload: Payload = "full"
    conventions: dict[str, str] = Field(default_factory=dict)
    effort: Effort = 4.0
    silence_s: Annotated[float, Field(gt=0)] = 86400.0

    @field_validator("conventions")
    @classmethod
    def _check_conventions(cls, chosen: dict[str, str]) -> dict[str, str]:
        check_choices(chosen, CHOICES)
        return chosen

    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        room_hz(rate_hz, center_hz)
