"""The base of each signal's configuration keys."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from gridsniff.dsp.text import parse_address
from gridsniff.hw.settings import Hertz, Settings


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


def _as_addresses(given: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(parse_address(address).hex(":") for address in given)


OneOrMore = BeforeValidator(_listed)
# Of the keys that several power-line signals take.
SubnetAddresses = Annotated[tuple[str, ...], OneOrMore, AfterValidator(_as_addresses)]
Payload = Literal["full", "headers"]
Effort = Annotated[float, Field(ge=0, le=100)]
MaxOffset = Annotated[Hertz, Field(ge=0, le=15e3)]


class SignalOptions(Settings):
    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        """Raise InputError if the signal does not fit such a stream."""
