"""What the receiver makes of each preamble."""

from dataclasses import dataclass

from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.layout import CHIRP, GUARD, TYPE_B
from gridsniff.dsp.prime.phy.payload_reader import Frame
from gridsniff.dsp.prime.phy.preamble import Preamble
from gridsniff.dsp.stream import Fields

BURST = "burst"  # a result: the power rose, and no preamble explains it
LONGEST_PREAMBLE = TYPE_B.chirps * CHIRP + GUARD


@dataclass(slots=True)
class Heard:
    """A frame, or the reason why there is none."""

    position: float
    length: int
    result: Frame | str
    fit: HeaderFit | None = None
    stages: Fields | None = None
    frame_type: str = "A"
    score: float = 0.0
    recovered: bool = False  # from under another frame


@dataclass(slots=True, eq=False)
class Held:
    """Until no later frame can overlap it."""

    heard: Heard
    preambles: list[Preamble]  # a type BC frame has two
    start: int
    end: int
    is_final: bool
    is_subtracted: bool = False

    def overlaps(self, start: int, end: int) -> bool:
        return self.end - GUARD > start and self.start + GUARD < end
