"""A line's history in the form that the rules ask for, and what they have explained so far."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from gridsniff.daemon.diagnosis.findings import Clock
from gridsniff.daemon.history.meters import Meter, join_meters, usual_periods_s
from gridsniff.daemon.history.model import Episode, LineCount, Registration
from gridsniff.daemon.history.reader import LineHistory
from gridsniff.dsp.stream import Array

Span = tuple[float, float]
_UNUSUAL_GAP, _LONG_GAP_S, _FEW_GAPS = 2.5, 300.0, 4
_MOST_LEVELS = 64


def _blind_spells(history: LineHistory) -> list[Episode]:
    """Without beacons a line may simply be idle. Then only missing samples, or a gap far longer than the others, tell."""
    quiet = [one for one in history.episodes if one.kind == "quiet"]
    lengths_s = [(one.until_s or history.end_s) - one.since_s for one in quiet]
    idle_s = sorted(length_s for one, length_s in zip(quiet, lengths_s, strict=True) if not one.details["beacons"])
    usual_s = idle_s[int(0.75 * len(idle_s))] if len(idle_s) >= _FEW_GAPS else 0.0
    has_metrics = any(interval.counts[LineCount.metered_s] for _, _, interval in history.line_intervals) or any(
        one.details["sampled_s"] is not None for one in quiet
    )
    return [
        one
        for one, length_s in zip(quiet, lengths_s, strict=True)
        if one.details["beacons"]
        or (has_metrics and (one.details["sampled_s"] or 0) < 0.1 * length_s)
        or length_s > max(_LONG_GAP_S, _UNUSUAL_GAP * usual_s)
    ]


def overlap_s(spans: Iterable[Span], since_s: float, until_s: float) -> float:
    return sum(max(0.0, min(until_s, end_s) - max(since_s, start_s)) for start_s, end_s in spans)


class Facts:
    def __init__(self, history: LineHistory, clock: Clock, listed_euis: Mapping[str, str]) -> None:
        self.history, self.clock = history, clock
        self.since_s, self.until_s, self.end_s, self.edges_s = (
            history.since_s,
            history.until_s,
            history.end_s,
            history.edges_s,
        )
        self.meters = join_meters(history, listed_euis)
        self.registrations = {one.id: one for one in history.registrations}
        self.meter_of = {one.id: meter for meter in self.meters for one in meter.registrations}
        self.children = defaultdict[int, list[Registration]](list)
        for one in history.registrations:
            if one.parent is not None:
                self.children[one.parent].append(one)
        self.usual_periods_s = usual_periods_s(history.registrations)
        self.blind_spells = _blind_spells(history)
        self.blind = [(one.since_s, one.until_s or self.end_s) for one in self.blind_spells]
        self.restarts = defaultdict[str, list[Span]](list)  # by subnet: while its meters registered again
        self.congested: list[Span] = []
        self.disturbed = defaultdict[Meter, list[Span]](list)  # when an interferer explains its trouble

    def listened_s(self, since_s: float, until_s: float) -> float:
        return max(0.0, until_s - since_s - overlap_s(self.blind, since_s, until_s))

    def period_s(self, one: Registration) -> float:
        """Few rounds say little, so it is never taken for much shorter than its peers'."""
        usual_s = self.usual_periods_s[one.subnet]
        return max(one.period_s or usual_s, usual_s / 2)

    def share_in(self, spans: Iterable[Span]) -> Array:
        """Of each interval."""
        inside = np.zeros(len(self.edges_s) - 1)
        for start_s, end_s in spans:
            inside += np.diff(np.clip(self.edges_s, start_s, end_s))
        shares: Array = np.minimum(1.0, inside / np.diff(self.edges_s))
        return shares

    def is_in_range(self, since_s: float, until_s: float | None) -> bool:
        return since_s <= self.until_s and (until_s is None or until_s > self.since_s)

    def route(self, one: Registration) -> list[Registration]:
        """Its switches, nearest first, as far as they are known."""
        found: list[Registration] = []
        while one.parent in self.registrations and len(found) < _MOST_LEVELS and one.parent is not None:
            found.append(one := self.registrations[one.parent])
        return found

    def subnet_name(self, subnet: str) -> str:
        return self.history.subnet_names.get(subnet, subnet)

    def line_counts(self, spans: list[Span], inside: bool = True) -> Array:
        """Summed over the line's intervals that lie mostly inside these spans, or wholly outside them."""
        total = np.zeros(len(LineCount))
        for start_s, end_s, interval in self.history.line_intervals:
            share = overlap_s(spans, start_s, end_s) / (end_s - start_s)
            if share >= 0.5 if inside else share < 0.05:
                total += interval.counts
        return total


def failed_frames(counts: Array | list[float]) -> tuple[float, float]:
    """How many of the frames that the sniffer noticed failed, and of how many."""
    if whole := counts[LineCount.good] + counts[LineCount.failed]:
        return counts[LineCount.failed], whole
    return counts[LineCount.bad], counts[LineCount.frames]


def named(meters: list[Meter]) -> str:
    """As the subject of a sentence."""
    return f"Meter {meters[0].label}" if len(meters) == 1 else f"{len(meters):,} meters"
