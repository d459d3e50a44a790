"""Gathers the assessments of any number of lines into one report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from gridsniff.daemon.diagnosis.assessment import Assessment, assess_history
from gridsniff.daemon.diagnosis.findings import Clock, Finding
from gridsniff.daemon.diagnosis.listing import find_never_heard
from gridsniff.daemon.diagnosis.registering import Elsewhere, Sighting
from gridsniff.daemon.diagnosis.verdicts import VERDICTS, MeterVerdict
from gridsniff.daemon.history.reader import LineHistory
from gridsniff.daemon.report.meter_list import MeterList

_LOSSES = ("meter_lost", "switch_lost")


@dataclass
class Report:
    sites: list[Assessment]
    findings: list[tuple[Assessment | None, Finding]]  # worst first; one that comes from the list has no line
    meters: list[tuple[Assessment | None, MeterVerdict]]  # worst first, and each meter once
    clock: Clock
    has_list: bool = False
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._labels = {meter.name: meter.serial or meter.name for _, meter in self.meters}

    def label(self, name: str) -> str:
        return self._labels.get(name, name)

    @property
    def list_columns(self) -> list[str]:
        return list(dict.fromkeys(name for _, meter in self.meters for name in meter.cells))

    @property
    def unlisted(self) -> list[MeterVerdict]:
        return [meter for _, meter in self.meters if meter.is_listed is False]


def _each_once(sites: list[Assessment]) -> list[tuple[Assessment | None, MeterVerdict]]:
    """Where several sniffers hear a meter, the one that can tell most, and then the latest, speaks for it."""
    best: dict[str, tuple[Assessment | None, MeterVerdict]] = {}
    for site in sites:
        for meter in site.meters:
            other = best[meter.name][1] if meter.name in best else None
            if other is None or (meter.verdict != "unknown", meter.alive_s or 0) > (
                other.verdict != "unknown",
                other.alive_s or 0,
            ):
                best[meter.name] = site, meter
            if other:
                kept = best[meter.name][1]
                kept.causes = list(dict.fromkeys([*kept.causes, *meter.causes, *other.causes]))
                kept.verdict = "marginal" if kept.causes and kept.verdict == "good" else kept.verdict
    return list(best.values())


def gather(sites: list[Assessment], clock: Clock, meter_list: MeterList | None, names_absent: bool = True) -> Report:
    """A list may cover a whole fleet; then, for one site, `names_absent` is off."""
    findings: list[tuple[Assessment | None, Finding]] = [(site, finding) for site in sites for finding in site.findings]
    meters = _each_once(sites)
    if meter_list:
        for meter in (meter for site in sites for meter in site.meters):
            meter_list.index.annotate(meter)
        found, absent = find_never_heard(meter_list.index, [meter for _, meter in meters]) if names_absent else ([], [])
        findings += [(None, finding) for finding in found]
        meters += [(None, meter) for meter in absent]
    findings.sort(key=lambda pair: -pair[1].harm)
    meters.sort(key=lambda pair: (VERDICTS.index(pair[1].verdict), pair[1].name))
    return Report(sites, findings, meters, clock, meter_list is not None)


def _latest_elsewhere(sightings: dict[str, list[Sighting]], site: Assessment, eui: str) -> Sighting | None:
    others = (seen for seen in sightings.get(eui, ()) if seen is not site.sightings.get(eui))
    return max(others, key=lambda seen: seen.alive_s, default=None)


def assess_lines(
    readers: Sequence[Callable[[], LineHistory]], clock: Clock, meter_list: MeterList | None
) -> list[Assessment]:
    """Only one line's history is in memory at a time. A line is read again if a meter that it lost turns up on another."""

    def assess(read: Callable[[], LineHistory], elsewhere: Elsewhere) -> Assessment:
        history = read()
        return assess_history(history, clock, meter_list.learn(history.registrations) if meter_list else {}, elsewhere)

    sites, sightings = [assess(read, lambda eui: None) for read in readers], dict[str, list[Sighting]]()
    for site in sites:
        for eui, seen in site.sightings.items():
            sightings.setdefault(eui, []).append(seen)
    for place, site in enumerate(sites[:]):
        elsewhere = partial(_latest_elsewhere, sightings, site)
        if any(meter.eui and set(meter.causes) & set(_LOSSES) and elsewhere(meter.eui) for meter in site.meters):
            sites[place] = assess(readers[place], elsewhere)
    return sites
