"""Tells when a tone comes or goes, and when the floor moves for good. It is given one reading after another."""

import math
from dataclasses import dataclass

from gridsniff.dsp.line.spectrum import Tone
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.units import decibels

STAYS_HEIGHT, _COMES_HEIGHT = 2.0, 4.0
_SAME_HZ = 700.0
_COMES_AFTER, _GOES_AFTER = 2, 2  # readings
_MOST_TONES = 16
_FLOOR_DB, _FLOOR_S = 4.0, 15.0


@dataclass
class _Interferer:
    tone: Tone
    since_s: float  # of its coming, and then of its going
    at_start: bool
    seen: int = 0
    missed: int = 0


class Changes:
    def __init__(self, band_hz: tuple[float, float]) -> None:
        self._band_hz = band_hz
        self._interferers: list[_Interferer] = []
        self._floor: float | None = None
        self._moved: list[tuple[float, float]] = []

    def _tone_event(self, name: str, tone: Tone, floor: float) -> Fields:
        in_band = self._band_hz[0] <= tone.frequency_hz <= self._band_hz[1]
        loss_db = round(10 * math.log10(1 + tone.power / floor), 1) if in_band else 0.0
        figures = {"frequency_hz": round(tone.frequency_hz), "level_db": decibels(tone.power)}
        return {"event": name, **figures, "loss_db": -loss_db + 0.0 if name == "interferer_went" else loss_db}

    def _follow_tones(self, start_s: float, floor: float, tones: list[Tone]) -> list[tuple[float, Fields]]:
        events, unclaimed = [], tones[:]
        for one in self._interferers[:]:
            tone = next((tone for tone in unclaimed if abs(tone.frequency_hz - one.tone.frequency_hz) < _SAME_HZ), None)
            if tone:
                unclaimed.remove(tone)
                one.tone, one.seen, one.missed = (
                    tone if not one.missed and tone.power > one.tone.power / 2 else one.tone,
                    one.seen + 1,
                    0,
                )
                if one.seen == _COMES_AFTER:
                    name = "interferer_found" if one.at_start else "interferer_came"
                    events.append((one.since_s, self._tone_event(name, tone, floor)))
                continue
            one.since_s, one.missed = one.since_s if one.missed else start_s, one.missed + 1
            if one.missed >= _GOES_AFTER or one.seen < _COMES_AFTER:
                self._interferers.remove(one)
                events += [(one.since_s, self._tone_event("interferer_went", one.tone, floor))] * (
                    one.seen >= _COMES_AFTER
                )
        for tone in unclaimed:
            if tone.height > _COMES_HEIGHT and len(self._interferers) < _MOST_TONES:
                self._interferers.append(_Interferer(tone, start_s, self._floor is None, 1))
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

    def follow(self, start_s: float, floor: float, tones: list[Tone]) -> list[tuple[float, Fields]]:
        """Each event comes with the time at which its change began."""
        return self._follow_tones(start_s, floor, tones) + self._follow_floor(start_s, floor)
