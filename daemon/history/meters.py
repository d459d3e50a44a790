"""Joins registrations into meters, so that a meter is one meter through new addresses, other subnets and restarts.

An EUI or a serial joins for certain. Where the sniffer missed those, a registration that begins just as one other has
stopped is taken for the same meter. Where several fit, none is joined, and their ends count as no evidence of a loss.
"""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from statistics import median

import numpy as np

from gridsniff.daemon.history.model import Count, Registration
from gridsniff.daemon.history.reader import LineHistory
from gridsniff.dsp.stream import Array

USUAL_PERIOD_S = 60.0  # where no keep-alive tells
_AT_ONCE_PERIODS, _LATER_PERIODS = 4.0, 20.0  # from a meter's last sign of life to its next registration
_FEW = 6  # among more, as after a restart, some fit by chance
_DOUBT, _MOST_RETURNING = 0.4, 2000
_SETTLING_PERIODS = 3.0  # after listening begins, first mentions are of meters that were there already


@dataclass(eq=False)
class Meter:
    registrations: list[Registration]
    eui: str | None = None
    serial: str | None = None
    name: str = ""
    counts: Array = field(default_factory=lambda: np.zeros((0, len(Count))))  # (intervals, len(Count))
    doubted: dict[int, float] = field(
        default_factory=dict
    )  # registrations that may have gone on as another, and from when

    @property
    def latest(self) -> Registration:
        return max(self.registrations, key=lambda one: (last_sign_s(one), one.id))

    @property
    def label(self) -> str:
        """For people, who know a meter by its serial."""
        return self.serial or self.name


def last_sign_s(one: Registration) -> float:
    return one.since_s if one.alive_s is None else one.alive_s


def usual_periods_s(registrations: Iterable[Registration]) -> defaultdict[str, float]:
    """By subnet."""
    periods = defaultdict[str, list[float]](list)
    for one in registrations:
        if one.period_s and one.is_meter:
            periods[one.subnet].append(one.period_s)
    return defaultdict(lambda: USUAL_PERIOD_S, {subnet: median(some) for subnet, some in periods.items()})


def _by_identity(registrations: list[Registration], listed_euis: Mapping[str, str]) -> list[Meter]:
    pairs = {(one.serial, one.eui) for one in registrations if one.serial and one.eui}
    owners = Counter(serial for serial, _ in pairs)  # some meters all send the same serial
    euis = {**listed_euis, **dict(pairs)}
    meters: dict[object, Meter] = {}
    for one in sorted(registrations, key=lambda one: one.since_s):
        serial = one.serial if owners[one.serial or ""] < 2 else None
        eui = one.eui or euis.get(serial or "")
        meter = meters.setdefault(eui or (serial and ("serial", serial)) or one.id, Meter([], eui))
        meter.registrations.append(one)
        meter.serial = one.serial or meter.serial
    return list(meters.values())


class _Successions:
    def __init__(self, history: LineHistory, meters: list[Meter]) -> None:
        self._end_s, self.meter_of = history.end_s, {one.id: meter for meter in meters for one in meter.registrations}
        self._all = sorted((one for meter in meters for one in meter.registrations), key=last_sign_s)
        self._last_signs_s = [last_sign_s(one) for one in self._all]
        self._periods_s = usual_periods_s(self._all)
        self._quiet = [
            (one.since_s, one.until_s or history.end_s)
            for one in history.episodes
            if one.kind == "quiet" and one.details["beacons"]
        ]
        self._first_s: dict[str, float] = {}
        for one in history.registrations:
            self._first_s[one.subnet] = min(one.since_s, self._first_s.get(one.subnet, one.since_s))

    def _earliest_s(self, time_s: float, listened_s: float) -> float:
        """So much listening before a time."""
        start_s = time_s - listened_s
        for since_s, until_s in reversed(self._quiet):
            if start_s < until_s <= time_s:
                start_s -= until_s - since_s
        return start_s

    def _could_be(self, meter: Meter, former: Registration, new: Meter) -> bool:
        if meter is new or (meter.eui and new.eui) or (meter.serial and new.serial):
            return False
        period_s = former.period_s or self._periods_s[former.subnet]
        has_stopped = former.ended or former.unanswered >= 2 or self._end_s - last_sign_s(former) > 3 * period_s
        return bool(has_stopped) and not any(
            (one.since_s < last_sign_s(other) and other.since_s < last_sign_s(one))
            or (
                one is not former
                and last_sign_s(former) <= one.since_s <= other.since_s
                and other is new.registrations[0]
            )
            for one in meter.registrations
            for other in new.registrations
        )

    def _candidates(self, new: Meter, periods: float) -> list[Registration]:
        first = new.registrations[0]
        span_s = periods * self._periods_s[first.subnet]
        low, high = (
            bisect_left(self._last_signs_s, self._earliest_s(first.since_s, span_s)),
            bisect_right(self._last_signs_s, first.since_s + span_s),
        )
        near = (one for one in self._all[low:high] if one.alive_s is None or one.alive_s <= first.since_s)
        return [one for one in near if self._could_be(self.meter_of[one.id], one, new)]

    def _hole_s(self, former: Registration, new: Meter) -> float:
        """From the newcomer's last sign of life to the next registration of that one's meter."""
        end_s = last_sign_s(new.registrations[-1])
        return min(
            (one.since_s - end_s for one in self.meter_of[former.id].registrations if one.since_s >= end_s), default=inf
        )

    def _likeliest(self, candidates: list[Registration], new: Meter) -> list[Registration]:
        first = new.registrations[0]
        candidates = [
            one for one in candidates if (one.subnet, one.address) == (first.subnet, first.address)
        ] or candidates
        candidates = [
            one for one in candidates if any(its.subnet == first.subnet for its in self.meter_of[one.id].registrations)
        ] or candidates
        soonest = min(candidates, key=lambda one: self._hole_s(one, new), default=None)
        if (
            soonest
            and len(candidates) <= _FEW
            and self._hole_s(soonest, new) < _LATER_PERIODS * self._periods_s[first.subnet]
        ):
            return [soonest]
        restless = [one for one in candidates if len(self.meter_of[one.id].registrations) > 2]
        return restless if len(restless) == 1 else [one for one in candidates if one.via == first.via] or candidates

    def _returning(self, new: Meter) -> list[Registration]:
        """A meter may come back after any time, most likely where it was."""
        first, ends = new.registrations[0], self._all[: bisect_right(self._last_signs_s, new.registrations[0].since_s)]
        return [
            one
            for one in ends[-_MOST_RETURNING:]
            if (one.subnet, bool(one.via)) == (first.subnet, bool(first.via))
            and self._could_be(self.meter_of[one.id], one, new)
        ]

    def _merge(self, meter: Meter, new: Meter) -> None:
        meter.registrations = sorted(meter.registrations + new.registrations, key=lambda one: one.since_s)
        meter.eui, meter.serial = meter.eui or new.eui, meter.serial or new.serial
        meter.doubted |= new.doubted
        self.meter_of |= {one.id: meter for one in new.registrations}

    def join(self, meters: list[Meter]) -> None:
        suspicion = defaultdict[int, list[tuple[float, float]]](list)
        for new in meters:
            first = new.registrations[0]
            settled_s = self._first_s[first.subnet] + _SETTLING_PERIODS * self._periods_s[first.subnet]
            if first.alive_s is None or not (first.was_heard_joining or first.serial or first.since_s > settled_s):
                continue
            at_once = self._candidates(new, _AT_ONCE_PERIODS)
            found = self._likeliest(at_once or self._candidates(new, _LATER_PERIODS) or self._returning(new), new)
            meter = self.meter_of[found[0].id] if len(found) == 1 else None
            if meter and (at_once or len(meter.registrations) > 1):
                self._merge(meter, new)
                continue
            for one in found:
                suspicion[one.id].append((first.since_s, 1 / len(found)))
            if not new.eui and any(len(self.meter_of[one.id].registrations) > 2 for one in found):
                new.doubted[first.id] = last_sign_s(first)  # it is one of those restless meters, and will move on
        # One stranger among many that stopped does not excuse them all.
        for registration, strangers in suspicion.items():
            if sum(share for _, share in strangers) >= _DOUBT:
                self.meter_of[registration].doubted[registration] = max(strangers, key=lambda one: one[1])[0]


def join_meters(history: LineHistory, listed_euis: Mapping[str, str]) -> list[Meter]:
    """`listed_euis` gives the EUIs of serials, from the user's list."""
    meters = _by_identity([one for one in history.registrations if one.is_meter], listed_euis)
    (successions := _Successions(history, meters)).join(meters)
    meters, taken = list(dict.fromkeys(successions.meter_of.values())), Counter[str]()
    places = np.full(1 + max((one.id for one in history.registrations), default=0), -1)
    for place, meter in enumerate(meters):
        places[[one.id for one in meter.registrations]] = place
    for meter in sorted(meters, key=lambda meter: meter.registrations[0].id):
        latest = meter.latest
        meter.name = meter.eui or f"{history.subnet_names.get(latest.subnet, latest.subnet)}/{latest.address}"
        taken[meter.name] += 1  # an address may have been another's before
        meter.name += f"#{taken[meter.name]}" if taken[meter.name] > 1 else ""
    rows = history.counts[history.counts[:, 0] < len(places)]
    rows = rows[places[rows[:, 0].astype(int)] >= 0]
    steps = len(history.edges_s) - 1
    cells = places[rows[:, 0].astype(int)] * steps + rows[:, 1].astype(int)
    counts = np.stack([np.bincount(cells, rows[:, 2 + one], len(meters) * steps) for one in Count], axis=-1)
    for meter, own in zip(meters, counts.reshape(len(meters), steps, len(Count)), strict=True):
        meter.counts = own
    return meters
