"""The configuration keys that need no knowledge of which signal is there."""

from contextlib import suppress
from typing import Annotated

from pydantic import Field

from gridsniff.daemon.signals.options import Effort, MaxOffset, Payload, SignalOptions, SubnetAddresses
from gridsniff.daemon.signals.table import SIGNALS, line_signals
from gridsniff.dsp.errors import InputError


class Options(SignalOptions):
    sna: SubnetAddresses = ()
    payload: Payload = "full"
    effort: Effort = 4.0
    silence_s: Annotated[float, Field(gt=0)] | None = None
    max_offset: MaxOffset = 0.0

    def of(self, name: str) -> SignalOptions:
        model, chosen = SIGNALS[name].options, self.model_dump(exclude_unset=True)
        return model(**{key: chosen[key] for key in chosen.keys() & model.model_fields})

    def covered(self, rate_hz: float, center_hz: float | None) -> list[str]:
        found = []
        for name in line_signals():
            with suppress(InputError):
                self.of(name).check_band(rate_hz, center_hz)
                found.append(name)
        return found

    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        if not self.covered(rate_hz, center_hz):
            self.of(line_signals()[0]).check_band(rate_hz, center_hz)
