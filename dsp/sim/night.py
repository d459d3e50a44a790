"""A night on a simulated network: its meters, the faults that are planted in it, and a sniffer that misses things.

Each meter and base node is a process, written as a generator that yields frames to send and seconds to wait. `Night.run` puts
them on one channel. What the frames hold is the business of prime_night.py and g3_night.py.
"""

import heapq
import math
import random
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple, TypeVar

from gridsniff.dsp.errors import InputError

METER_FAULTS = (
    *("meter_lost", "switch_lost", "flapping", "crosstalk", "weak_link", "fading", "interferer"),
    *("not_answering", "read_refused", "not_asked"),
)
FAULTS = (*METER_FAULTS, "never_heard", "base_restarted", "congestion", "sniffer_blind")
TONE_HZ = 63.2e3
_FADE_DB, _WEAK_LOSS, _CONGESTED_LOSS = 12.0, (0.42, 0.55), 0.15
_ROUNDS_AT_LEAST, _PERIOD_S, _PERIOD_A_METER_S = 60, 60.0, 0.2
_GAP_S = 0.004
Result = TypeVar("Result")


@dataclass(eq=False)
class Station:
    eui: bytes
    serial: str = ""
    gain_db: float = 0.0  # as the sniffer hears it
    is_heard: bool = True
    loss: float = 0.0  # of an exchange over its own hop
    parent: "Station | None" = None
    children: int = 0
    addresses: list[tuple[str, str]] = field(default_factory=list)  # each subnet and address that it has had
    fault: "Fault | None" = None

    @property
    def path(self) -> list["Station"]:
        """From the base node to this one."""
        return [*self.parent.path, self] if self.parent else [self]


@dataclass(eq=False)
class Fault:
    cause: str
    since_s: float
    until_s: float = math.inf
    meters: list[Station] = field(default_factory=list)

    def holds(self, time_s: float) -> bool:
        return self.since_s <= time_s < self.until_s


class Frame(NamedTuple):
    pdu: bytes
    sender: Station
    duration_s: float


class Heard(NamedTuple):
    start_s: float
    pdu: bytes
    gain_db: float
    duration_s: float


Process = Generator[Frame | float, None, Result]


@dataclass(frozen=True)
class Scenario:
    meters: int
    seconds: float
    faults: tuple[tuple[str, float | None], ...] = ()  # each cause, and its start if that is not left to chance
    levels: int = 2  # the most hops from the base node to a meter
    missed: float = 0.0  # the share of frames that the sniffer misses
    unheard: float = 0.0  # the share of meters that it never hears
    is_formed: bool = False  # the meters registered before listening began
    period_s: float | None = None  # between keep-alives; by default a minute, or less in a short night
    seed: int = 0


class Night:
    def __init__(self, scenario: Scenario, eui_bytes: int) -> None:
        self.scenario, self.random, self._eui_bytes = scenario, random.Random(scenario.seed), eui_bytes
        self._sniffer = random.Random(f"sniffer {scenario.seed}")
        self.period_s = scenario.period_s or max(
            min(_PERIOD_S, scenario.seconds / _ROUNDS_AT_LEAST), _PERIOD_A_METER_S * scenario.meters
        )
        self.now_s = 0.0
        self.base, self.neighbour = Station(self._eui()), Station(self._eui(), gain_db=-9.0)
        self.meters: list[Station] = []
        for number in range(scenario.meters):
            self.meters.append(self._meter(number))
        self.faults: list[Fault] = []
        for cause, since_s in sorted(scenario.faults, key=lambda fault: fault[0] != "switch_lost"):
            self.faults.append(self._plant(cause, since_s))
        self._line_faults = [fault for fault in self.faults if fault.cause not in METER_FAULTS]

    def _eui(self) -> bytes:
        return b"\x02" + self.random.randbytes(self._eui_bytes - 1)

    def _meter(self, number: int) -> Station:
        chance, switches = self.random, min(40, max(1, self.scenario.meters // 8))
        able = [one for one in self.meters[:switches] if len(one.path) <= self.scenario.levels]
        is_relayed = able and (chance.random() < 0.45 or switches <= number < switches + 2)
        parent = chance.choice(able) if is_relayed else self.base
        parent.children += 1
        is_heard, loss = chance.random() >= self.scenario.unheard, 0.08 * chance.random() ** 2
        return Station(self._eui(), f"SIM{number + 1:010d}", chance.uniform(-10, 0), is_heard, loss, parent)

    def _victims(self, cause: str) -> list[Station]:
        sound = [one for one in self.meters if not any(above.fault for above in one.path)]
        if cause == "switch_lost":
            behind = {one: [other for other in self.meters if one in other.path[:-1]] for one in sound if one.children}
            fitting = [[one, *rest] for one, rest in behind.items() if not any(other.fault for other in rest)]
            small = [group for group in fitting if len(group) <= max(4, len(self.meters) / 3)]
            return self.random.choice(small) if small else min(fitting, key=len, default=[])
        leaves = [one for one in sound if not one.children and (one.is_heard or cause != "fading")]
        if cause == "interferer":
            return sorted(leaves, key=lambda one: one.gain_db)[: max(2, len(self.meters) // 10)]
        return self.random.sample(leaves, min(1, len(leaves)))

    def _plant(self, cause: str, since_s: float | None) -> Fault:
        if cause not in FAULTS:
            raise InputError(f"there is no fault {cause!r}; choose from {', '.join(FAULTS)}")
        seconds = self.scenario.seconds
        if since_s is None:
            lasts_all_night = cause in ("weak_link", "not_answering", "read_refused", "not_asked", "never_heard")
            since_s = (
                0.0
                if lasts_all_night
                else seconds * self.random.uniform(*((0.1, 0.2) if cause in ("flapping", "crosstalk") else (0.3, 0.55)))
            )
        lengths = {"interferer": 0.3, "congestion": 0.12, "sniffer_blind": 0.1}
        fault = Fault(cause, since_s, since_s + lengths.get(cause, math.inf) * seconds)
        if cause == "base_restarted":
            fault.until_s = since_s + self.period_s / 2
        elif cause == "never_heard":
            fault.meters = [Station(self._eui(), f"SIM{9_000_000 + len(self.faults):010d}")]
        elif cause in METER_FAULTS:
            fault.meters = self._victims(cause)
            if not fault.meters:
                raise InputError(f"no meter is left that could have the fault {cause}; give more --meters, or --levels")
        for meter in fault.meters:
            meter.fault = fault
        return fault

    def has(self, meter: Station, cause: str) -> bool:
        return meter.fault is not None and meter.fault.cause == cause and meter.fault.holds(self.now_s)

    def line_has(self, cause: str) -> bool:
        return any(fault.cause == cause and fault.holds(self.now_s) for fault in self._line_faults)

    def restarts(self) -> int:
        """So far. A registration from before the last one is void."""
        return sum(fault.cause == "base_restarted" and fault.since_s <= self.now_s for fault in self._line_faults)

    def is_up(self, station: Station) -> bool:
        if station is self.base:
            return not self.line_has("base_restarted")
        fault = station.fault
        if fault is None or not fault.holds(self.now_s):
            return True
        return fault.cause not in ("meter_lost", "interferer") and not (
            fault.cause == "switch_lost" and station is fault.meters[0]
        )

    def hop_loss(self, meter: Station) -> float:
        if self.has(meter, "weak_link"):
            return _WEAK_LOSS[0] + (_WEAK_LOSS[1] - _WEAK_LOSS[0]) * meter.eui[-1] / 255
        return meter.loss + _CONGESTED_LOSS * self.line_has("congestion")

    def gets_through(self, meter: Station) -> bool:
        """One frame over its hop, either way. An exchange takes two."""
        return self.random.random() < math.sqrt(1 - self.hop_loss(meter))

    def next_move_s(self, meter: Station) -> float:
        """When it next leaves its subnet, if it flaps or wanders."""
        if meter.fault is None or meter.fault.cause not in ("flapping", "crosstalk"):
            return math.inf
        return max(
            meter.fault.since_s,
            self.now_s + max(4 * self.period_s, self.scenario.seconds / 10) * self.random.uniform(0.7, 1.3),
        )

    def _gain_db(self, sender: Station) -> float:
        if not self.has(sender, "fading"):
            return sender.gain_db
        assert sender.fault
        return sender.gain_db - _FADE_DB * min(1.0, (self.now_s - sender.fault.since_s) / (0.3 * self.scenario.seconds))

    def run(self, processes: Iterable[Process[None]], is_endless: bool = False) -> Iterator[Heard]:
        """What the sniffer hears."""
        order = count()
        waiting = [(0.0, next(order), process) for process in processes]
        free_s = 0.02
        while waiting and (is_endless or max(free_s, waiting[0][0]) < self.scenario.seconds):
            due_s, _, process = heapq.heappop(waiting)
            self.now_s = max(due_s, free_s)
            if isinstance(step := next(process, None), Frame):
                free_s = self.now_s + step.duration_s + _GAP_S
                is_missed = self._sniffer.random() < self.scenario.missed or self.line_has("sniffer_blind")
                if step.sender.is_heard and not is_missed and (is_endless or free_s < self.scenario.seconds):
                    yield Heard(self.now_s, step.pdu, self._gain_db(step.sender), step.duration_s)
                heapq.heappush(waiting, (due_s, -1, process))  # an exchange keeps the channel
            elif step is not None:
                heapq.heappush(waiting, (self.now_s + step, next(order), process))

    def every(self, period_s: float, act: Callable[[], Process[None]]) -> Process[None]:
        yield period_s * self.random.random()
        while True:
            start_s = self.now_s
            yield from act()
            yield max(0.0, start_s + period_s * self.random.uniform(0.97, 1.03) - self.now_s)
