"""Runs the rules over one line."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from gridsniff.daemon.diagnosis import line, links, losses, noise, reading, registering
from gridsniff.daemon.diagnosis.facts import Facts, Span
from gridsniff.daemon.diagnosis.findings import Clock, Finding
from gridsniff.daemon.diagnosis.outages import Outages
from gridsniff.daemon.diagnosis.security import Concern, find_concerns
from gridsniff.daemon.diagnosis.verdicts import VERDICTS, MeterVerdict, interferer_losses_db, judge
from gridsniff.daemon.history.meters import Meter, last_sign_s
from gridsniff.daemon.history.model import DAY_S, Episode, Line, LineInterval
from gridsniff.daemon.history.reader import LineHistory
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.dsp.text import counted


@dataclass
class Assessment:
    line: Line
    since_s: float
    until_s: float
    compare_s: float | None
    findings: list[Finding]  # worst first
    meters: list[MeterVerdict]  # worst first
    blind: list[Span]
    interferers: list[Episode]
    intervals: list[tuple[float, float, LineInterval]]
    level_unit: str | None
    coupler_loss_db: float
    sightings: dict[str, registering.Sighting]  # by EUI
    sources: list[noise.NoiseNote]
    security: list[Concern]

    @property
    def verdicts(self) -> Counter[str]:
        return Counter(meter.verdict for meter in self.meters)


def _names(findings: list[Finding]) -> set[str]:
    return {name for finding in findings for name in finding.meters}


def _find(facts: Facts, outages: Outages, elsewhere: registering.Elsewhere) -> list[Finding]:
    found = registering.find_restarts(facts, outages)
    found += line.find_blind_spells(facts)
    found += line.find_congestion(facts)
    found += noise.find_interferers(facts, outages)
    line.excuse_congested(facts, outages)
    found += (crosstalk := registering.find_crosstalk(facts, outages, elsewhere))
    found += registering.find_flapping(facts, outages, _names(crosstalk))
    found += losses.find_losses(facts, outages)
    found += (fading := links.find_fading(facts))
    found += links.find_weak_links(facts, _names(fading))
    found += reading.find_read_faults(facts, outages)
    return sorted(found, key=lambda one: (-one.harm, one.since_s or 0, one.cause, one.meters))


def _belongs(facts: Facts, meter: Meter, is_named: bool) -> bool:
    """An unidentified registration that ended long before the range is most likely some present meter's past."""
    is_past = not (meter.eui or meter.serial) and meter.latest.last_s < facts.since_s - DAY_S
    return is_named or (meter.registrations[0].since_s <= facts.until_s and not is_past)


def _applicants(facts: Facts) -> list[MeterVerdict]:
    known = {meter.eui for meter in facts.meters}
    return [
        MeterVerdict(
            eui,
            None,
            "unknown",
            f"It asked to register {counted(request['count'], 'time')}, and was never heard to be accepted. Check the concentrator's list.",
            eui=eui,
            subnet=facts.subnet_name(request["subnet"]),
            alive_s=request["last_s"],
        )
        for eui, request in facts.history.requests.items()
        if eui not in known and request["count"] > 1 and facts.is_in_range(request["first_s"], request["last_s"])
    ]


def assess(facts: Facts, elsewhere: registering.Elsewhere = lambda eui: None) -> Assessment:
    """The rules note on `facts` what they explain, so those serve once."""
    history, outages = facts.history, Outages(facts)
    has_meters = history.line.signal in SIGNALS and SIGNALS[history.line.signal].is_on_a_line
    findings, naming = _find(facts, outages, elsewhere) if has_meters else [], defaultdict[str, list[Finding]](list)
    for finding in findings:
        for name in finding.meters:
            naming[name].append(finding)
    losses_db = interferer_losses_db(facts)
    meters = [
        judge(facts, outages, one, naming[one.name], losses_db)
        for one in facts.meters
        if _belongs(facts, one, one.name in naming)
    ]
    return Assessment(
        history.line,
        facts.since_s,
        facts.until_s,
        history.compare_s,
        findings,
        sorted(meters + _applicants(facts), key=lambda one: (VERDICTS.index(one.verdict), one.name)),
        [
            (max(start_s, facts.since_s), min(end_s, facts.until_s))
            for start_s, end_s in facts.blind
            if facts.is_in_range(start_s, end_s)
        ],
        [one for group in noise.sources(facts) for one in group if facts.is_in_range(one.since_s, one.until_s)],
        history.line_intervals,
        history.level_unit,
        history.coupler_loss_db,
        {
            one.eui: registering.Sighting(history.line.name, one.latest.subnet, last_sign_s(one.latest))
            for one in facts.meters
            if one.eui
        },
        noise.noise_notes(facts),
        find_concerns(facts),
    )


def assess_history(
    history: LineHistory,
    clock: Clock,
    listed_euis: Mapping[str, str],
    elsewhere: registering.Elsewhere = lambda eui: None,
) -> Assessment:
    return assess(Facts(history, clock, listed_euis), elsewhere)
