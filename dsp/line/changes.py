"""Tells when an interferer comes or goes, and when the floor moves for good. It is given one reading after another."""

import math
from dataclasses import dataclass

from gridsniff.dsp.line.sources import Source
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.units import decibels

STAYS_HEIGHT, _COMES_HEIGHT = 2.0, 4.0
_SAME_HZ = 700.0
_COMES_AFTER, _GOES_AFTER, _BURSTS_GO_AFTER = 2, 2, 8  # readings; weak bursts miss one now and then, by chance
_MOST_SOURCES = 16
_FLOOR_DB, _FLOOR_S = 4.0, 15.0


@dataclass
class _Interferer:
    source: Source
    since_s: float  # of its coming, and then of its going
    at_start: bool
    seen: int = 0
    missed: int = 0


def is_same(one: Source, other: Source) -> bool:
    reach_hz = {"tone": _SAME_HZ, "wandering": 3e3}.get(one.kind, math.inf)
    return one.kind == other.kind and abs(one.frequency_hz - other.frequency_hz) < reach_hz


def describe(source: Source, floor: float) -> Fields:
    """`loss_db` is how far it raises the mean noise in the band."""
    return {
        "kind": source.kind,
        **source.figures,
        "level_db": decibels(source.power),
        "loss_db": decibels(1 + source.in_band / floor),
    }


def _event(name: str, source: Source, floor: float) -> Fields:
    described = describe(source, floor)
    loss_db = -described["loss_db"] + 0.0 if name == "interferer_went" else described["loss_db"]
    figures = {"frequency_hz": round(source.frequency_hz), "level_db": described["level_db"], "loss_db": loss_db}
    return {"event": name, **figures, "interferer": described}


class Changes:
    def __init__(self) -> None:
        self._interferers: list[_Interferer] = []
        self._floor: float | None = None
        self._moved: list[tuple[float, float]] = []

    def _follow_sources(self, start_s: float, floor: float, sources: list[Source]) -> list[tuple[float, Fields]]:
        events, unclaimed = [], sources[:]
        for one in self._interferers[:]:
            if source := next((source for source in unclaimed if is_same(source, one.source)), None):
                unclaimed.remove(source)
                one.source = source if not one.missed and source.power > one.source.power / 2 else one.source
                one.seen, one.missed = one.seen + 1, 0
                if one.seen == _COMES_AFTER:
                    events.append(
                        (one.since_s, _event("interferer_found" if one.at_start else "interferer_came", source, floor))
                    )
                continue
            one.since_s, one.missed = one.since_s if one.missed else start_s, one.missed + 1
            if (
                one.missed >= (_BURSTS_GO_AFTER if one.source.kind == "bursts" else _GOES_AFTER)
                or one.seen < _COMES_AFTER
            ):
                self._interferers.remove(one)
                if one.seen >= _COMES_AFTER:
                    events.append((one.since_s, _event("interferer_went", one.source, floor)))
        for source in unclaimed:
            if source.height > _COMES_HEIGHT and len(self._interferers) < _MOST_SOURCES:
                self._interferers.append(_Interferer(source, start_s, self._floor is None, 1))
        return events

    def _follow_floor(self, start_s: float, floor: float) -> list[tuple[float, Fields]]:
        self._floor = self._floor or floor
        step_db = 10 * math.log10(floor / self._floor)
        if abs(step_db) < _FLOOR_DB or (self._moved and (self._moved[0][1] > self._floor) != (step_db > 0)):
            self._moved = []
            return []
        self._moved.append((start_s, floor))
        if start_s - (since_s := self._moved[0][0]) < _FLOOR_S:
            return []
        before, self._floor, self._moved = self._floor, sorted(one for _, one in self._moved)[len(self._moved) // 2], []
        figures = {
            "from_db": decibels(before),
            "to_db": decibels(self._floor),
            "loss_db": decibels(self._floor / before),
        }
        return [(since_s, {"event": "noise_floor_moved", **figures})]

    def follow(self, start_s: float, floor: float, sources: list[Source]) -> list[tuple[float, Fields]]:
        """Each event comes with the time at which its change began."""
        return self._follow_sources(start_s, floor, sources) + self._follow_floor(start_s, floor)
