"""What the rules give: findings, and what each cause means for a meter."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

from gridsniff.daemon.history.model import TIMED_FROM_S


class Cause(NamedTuple):
    title: str
    harm: float  # for each meter, where a lost one counts 1
    advice: str


CAUSES = {
    "meter_lost": Cause("Meter lost", 1.0, "Check its supply: a breaker, a removal or a fault."),
    "switch_lost": Cause(
        "Switch lost", 1.0, "Visit the switch and check its supply. The meters behind it need no visit."
    ),
    "interferer": Cause(
        "Interferer", 0.7, "Find the device that came on at that time, and fit a filter at its supply."
    ),
    "not_answering": Cause("Not answering", 0.95, "Its firmware has probably hung: restart the meter."),
    "read_refused": Cause("Read refused", 0.9, "Check its password and keys at the head-end. No visit is needed."),
    "not_asked": Cause("Not asked", 0.85, "Check the concentrator's list of meters to read. No visit is needed."),
    "flapping": Cause(
        "Flapping", 0.4, "Its link is marginal or changes with the load. Fit a repeater, or a filter near it."
    ),
    "crosstalk": Cause(
        "Crosstalk", 0.35, "The transformers are coupled. Give each concentrator a white list of its own meters."
    ),
    "weak_link": Cause("Weak link", 0.3, "Fit a repeater on its way, or a filter at a noisy load near it."),
    "fading": Cause("Fading", 0.25, "Look for a loose connection at the meter, or a new load beside it."),
    "never_heard": Cause(
        "Never heard", 0.2, "Check whether it is on another transformer. If not, it has no supply or no link at all."
    ),
    "base_restarted": Cause("Base node restarted", 0.1, "Check the concentrator's supply and its log."),
    "congestion": Cause("Congestion", 0.2, "Spread the concentrator's reads, or lengthen its keep-alive time."),
    "sniffer_blind": Cause(
        "Sniffer blind",
        0.5,
        "Check the sniffer's coupler, its scopes and its supply. No meter is blamed for this time.",
    ),
}
STOPS_READS = ("meter_lost", "switch_lost", "not_answering", "read_refused", "not_asked")
_PAST = 0.1  # what is left of the harm of a fault that has ended


@dataclass
class Finding:
    cause: str
    since_s: float | None
    until_s: float | None
    meters: list[str]
    text: str  # it holds no time, so that it reads the same in every zone
    evidence: list[str]
    advice: str = ""
    extent: float | None = None  # how many meters' worth it affects, where that is not those it names
    recovered: set[str] = field(default_factory=set)  # meters that are back although the fault goes on

    def __post_init__(self) -> None:
        self.advice = self.advice or CAUSES[self.cause].advice

    @property
    def harm(self) -> float:
        extent = len(self.meters) - (1 - _PAST) * len(self.recovered) if self.extent is None else self.extent
        return round(CAUSES[self.cause].harm * extent * (1 if self.until_s is None else _PAST), 4)


@dataclass(frozen=True)
class Clock:
    """Puts times into words."""

    zone: tzinfo = UTC

    def time(self, time_s: float) -> str:
        if time_s < TIMED_FROM_S:
            return f"{time_s:.1f} s into the capture"
        return f"{datetime.fromtimestamp(time_s, self.zone):%Y-%m-%d %H:%M:%S %Z}"

    def hour(self, time_s: float) -> float:
        moment = datetime.fromtimestamp(time_s, self.zone)
        return moment.hour + moment.minute / 60
