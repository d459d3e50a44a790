"""What the relay asks of a scope, whichever way it is driven. Host times are the event loop's."""

import asyncio
from dataclasses import dataclass
from typing import Protocol

from gridsniff.dsp.stream import Array

BUFFER_SAMPLES = 12_288


@dataclass(frozen=True)
class Setup:
    span_v: float
    trigger_v: float | None = None  # None captures at once
    pretrigger_s: float = 0.0


@dataclass(frozen=True)
class Trace:
    """A finished capture that is still inside the scope."""

    count: int
    start_s: float  # host time of the first sample
    own_start_s: float | None  # the same by the scope's own clock, if it has one to read
    arming_s: float  # how long the scope took to confirm that it was armed


@dataclass(frozen=True)
class Window:
    scope: str
    volts: Array
    start_s: float
    own_start_s: float | None
    clipped: int


class Scope(Protocol):
    """Each step has a deadline, and raises DeviceError when the scope is silent or wrong."""

    async def open(self) -> str:
        """Returns the revision."""

    async def trace(self, setup: Setup, cancel: asyncio.Event) -> Trace: ...

    async def dump(self) -> tuple[Array, int]:
        """The last trace in volts, and how many of its samples are clipped."""

    def close(self) -> None: ...
