"""The things that a history holds."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

from gridsniff.dsp.stream import Fields

FILE_NAME = "history.sqlite"  # in a node's state directory
HOUR_S, DAY_S = 3600.0, 86400.0
TIMED_FROM_S = 3e7  # smaller times are offsets into a capture that has no clock


class Count(IntEnum):
    """What is counted for each meter in each interval. The names are the columns."""

    signs = 0  # of life, from any evidence
    frames = 1  # that it sent, and the sniffer heard itself
    tries = 2  # keep-alives, or in a mesh the frames on its link
    repeats = 3  # those of them that got no answer
    segments = 4  # data packets under ARQ
    resent = 5
    answered = 6  # reads
    refused = 7
    unanswered = 8
    unheard = 9  # the sniffer could not tell how the read ended
    snr_frames = 10
    snr_sum = 11
    level_frames = 12
    level_sum = 13
    margin_frames = 14
    margin_sum = 15


class LineCount(IntEnum):
    """What is counted for each line in each interval."""

    frames = 0
    bad = 1
    beacons = 2  # of base nodes
    beacons_missed = 3
    air_s = 4
    guessed_s = 5  # time on the line of frames whose duration is not known
    metered_s = 6  # the time that metrics account for; what follows is from those
    covered_s = 7
    busy_s = 8
    good = 9
    failed = 10
    noise_s = 11
    floor_sum = 12  # dB times seconds
    loss_sum = 13


@dataclass(slots=True)
class LineInterval:
    counts: list[float] = field(default_factory=lambda: [0.0] * len(LineCount))
    spectrum: list[Any] | None = None  # first frequency, step, and the mean level of each cell
    spectra: int = 0

    def add_spectrum(self, spectrum: list[Any], weight: int = 1) -> None:
        if not self.spectrum or self.spectrum[:2] != spectrum[:2] or len(self.spectrum) != len(spectrum):
            self.spectrum, self.spectra = list(spectrum), weight
            return
        self.spectra += weight
        for place in range(2, len(spectrum)):
            old, new = self.spectrum[place], spectrum[place]
            if new is not None:
                self.spectrum[place] = new if old is None else old + (new - old) * weight / self.spectra

    def add(self, other: "LineInterval") -> None:
        self.counts = [own + more for own, more in zip(self.counts, other.counts, strict=True)]
        if other.spectrum:
            self.add_spectrum(other.spectrum, other.spectra)


@dataclass(slots=True)
class Registration:
    """A station's time at one address. A meter has a new one whenever it registers again."""

    id: int
    subnet: str
    address: str
    since_s: float  # when it was first mentioned
    last_s: float  # and last
    is_meter: bool = True  # or a base node, or a switch that is known by its SID alone
    eui: str | None = None
    serial: str | None = None
    via: str | None = None  # its switch, as its address or its route names it
    parent: int | None = None  # the registration of that switch
    switch: str | None = None  # what the meters behind it have as `via`
    was_heard_joining: bool = False
    ended: str | None = None  # "released" by the base node, or "moved" to another address
    first_alive_s: float | None = None
    alive_s: float | None = None  # its last sign of life
    asked_s: float | None = None  # the first keep-alive since then
    unanswered: int = 0  # of those, the ones that the base node's own frames show to have failed
    unheard: int = 0  # the ones whose answer the sniffer may have missed
    period_s: float | None = None  # between its rounds of keep-alives, as the sniffer hears them
    timeout_s: float | None = None  # as the base node set it
    tries: int = 0  # totals, which say what is usual for it
    repeats: int = 0
    polls: int = 0  # that the sniffer heard
    answers: int = 0
    beacons: int = 0
    read_s: float | None = None  # its last answered read
    refusal: str | None = None  # what it last refused a read with
    phase_deg: int | None = None  # of the mains, after the coordinator's
    recent: list[Any] = field(default_factory=list)  # its last observations


class Episode(NamedTuple):
    """`kind` is one of these:

    silence      a registration left keep-alives unanswered for several rounds, and came back
    route        a station in a mesh took another parent
    quiet        the sniffer heard no frame
    unmeasured   no metrics came, so the node was stopped or its records are lost
    interferer   a source of noise, or a raised floor
    security     something that the line gave away, in one hour
    event        what a node reported
    """

    kind: str
    since_s: float
    until_s: float | None
    registration: int | None
    details: Fields


@dataclass(frozen=True)
class Line:
    """One source of one node."""

    id: int
    node: str
    source: str
    signal: str
    first_s: float
    last_s: float

    @property
    def name(self) -> str:
        return "/".join(filter(None, (self.node, self.source)))

    @property
    def is_timed(self) -> bool:
        return self.last_s >= TIMED_FROM_S
