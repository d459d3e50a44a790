"""The base of each signal's configuration keys."""

from typing import Any

from pydantic import BeforeValidator

from gridsniff.hw.settings import Settings


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


OneOrMore = BeforeValidator(_listed)


class SignalOptions(Settings):
    def check_band(self, rate_hz: float, center_hz: float | None) -> None:
        """Raise InputError if the signal does not fit such a stream."""
