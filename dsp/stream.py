"""The two seams: sources yield SampleBlocks, and decoders turn them into Records."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]
else:  # the service's main process and `status` get by without numpy
    Array = Any

Fields = dict[str, Any]
# Receives the name of a unit of work (a frame, a lock, an image) and every stage's output for it.
Tap = Callable[[str, Fields], None]


@dataclass(frozen=True)
class SampleBlock:
    """Consecutive samples: float32 if real, complex64 if not."""

    samples: Array
    rate_hz: float
    center_hz: float = 0.0
    unit: str = "FS"  # "V" for volts, "FS" for fractions of full scale
    index: int = 0  # of the first sample; lost samples are counted too
    time_s: float | None = None  # Unix time of the first sample
    lost: int = 0  # samples missing just before this block
    clipped: int = 0  # samples of this block at the converter's limits
    marks: tuple[Fields, ...] = ()  # SigMF annotations, such as a relay's windows

    @property
    def is_complex(self) -> bool:
        return self.samples.dtype.kind == "c"

    @property
    def offset_s(self) -> float:
        return self.index / self.rate_hz

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.rate_hz


@dataclass(frozen=True, init=False)
class Record:
    """One result. `fields` is ready for JSON; `data` is bulk content that JSON does not carry."""

    kind: str
    offset_s: float
    fields: Fields
    data: Any = None
    time_s: float | None = None  # Unix time, where the decoder knows it

    def __init__(
        self, kind: str, offset_s: float, fields: Fields, data: Any = None, time_s: float | None = None
    ) -> None:
        """A frozen class's own takes three times as long."""
        own = self.__dict__
        own["kind"], own["offset_s"], own["fields"], own["data"], own["time_s"] = kind, offset_s, fields, data, time_s


class Decoder(Protocol):
    """Output does not depend on where blocks are cut, and memory does not grow."""

    def feed(self, block: SampleBlock) -> list[Record]: ...

    def flush(self) -> list[Record]:
        """End the stream and return what was still held. Feeding may go on afterwards."""

    def take_metrics(self) -> Fields:
        """The figures since the last call."""
