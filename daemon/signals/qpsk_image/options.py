"""The image link's configuration keys."""

from typing import Annotated

from pydantic import Field

from gridsniff.daemon.signals.options import SignalOptions


class Options(SignalOptions):
    samples_per_symbol: Annotated[float, Field(ge=2, le=64)] = 8.0
    images_mb: Annotated[float, Field(ge=0, le=1e6)] = 100.0
