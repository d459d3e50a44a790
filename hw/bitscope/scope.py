"""What the relay asks of a scope, whichever way it is driven. Host times are the event loop's.

These values are tuples, since five are made for each window and a frozen dataclass costs several times as much.
"""

from typing import NamedTuple, Protocol

BUFFER_SAMPLES = 12_288
STALE_SAMPLES = 32  # at the head of a dump
WINDOW_SAMPLES = BUFFER_SAMPLES - STALE_SAMPLES


class Setup(NamedTuple):
    """With neither a trigger nor an end, the scope captures at once."""

    span_v: float
    end_s: float | None = None  # host time at which the trace is to end
    trigger_v: float | None = None
    pretrigger_s: float = 0.0
    on_edge: bool = True  # False also fires if the input is above the level already
    rate_hz: float | None = None  # in place of its own, for a scope that times its traces
    leisure_s: float = 0.0  # how late the confirmation may be read; with any, a dump's end may be overslept too


class Arming(NamedTuple):
    end_s: float  # host time at which the trace will end, unless it waits for a trigger
    doubt_s: float  # how far off that may be
    took_s: float  # from the request to the scope's confirmation, had that been read at once


class Trace(NamedTuple):
    """A finished capture that is still inside the scope."""

    sample_count: int
    start_s: float  # host time of the first sample
    own_start_s: float | None  # the same by the scope's own clock, if it has one to read
    length_s: float  # from arming to the last sample
    fired: bool


class Samples(NamedTuple):
    """As the converter gave them: a byte each, with 0 V between 127 and 128."""

    codes: bytes
    span_v: float
    volts: bytes | None = None  # as doubles, from a backend that has converted them already

    @property
    def clipped(self) -> int:
        codes = self.codes  # finding is far quicker than counting
        return (0 in codes and codes.count(0)) + (255 in codes and codes.count(255))


class Window(NamedTuple):
    scope: str
    samples: Samples
    start_s: float
    own_start_s: float | None
    alone: bool = False  # no window is planned to follow it
    rate_hz: float | None = None  # where it is not the source's


class StreamPiece(NamedTuple):
    scope: str
    samples: Samples
    start_s: float
    stream: int  # a new number each time that the trace starts
    place: int  # within that stream; lost samples are counted too


class Scope(Protocol):
    """Each step has a deadline, and raises DeviceError when the scope is silent or wrong."""

    longest_trace_s: float  # how far ahead it can time a trace's end; 0 if only the host can time it

    async def open(self) -> str:
        """Returns the revision."""

    async def arm(self, setup: Setup) -> Arming: ...

    async def finish(self) -> Trace:
        """Waits for the trace to end."""

    def cut_short(self) -> None:
        """Makes `finish` end the present trace now. Other tasks may call it."""

    async def dump(self) -> Samples: ...

    def close(self) -> None: ...
