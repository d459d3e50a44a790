"""Each meter's verdict and figures, once the findings are known."""

from dataclasses import dataclass, field
from math import ceil

import numpy as np

from gridsniff.daemon.diagnosis.facts import Facts, Span
from gridsniff.daemon.diagnosis.findings import STOPS_READS, Finding
from gridsniff.daemon.diagnosis.links import means
from gridsniff.daemon.diagnosis.outages import Outages
from gridsniff.daemon.history.meters import Meter, last_sign_s
from gridsniff.daemon.history.model import Count, LineCount
from gridsniff.dsp.stream import Array
from gridsniff.dsp.text import counted, duration

VERDICTS = ("failing", "marginal", "unknown", "good")  # worst first
_ENOUGH_ROUNDS, _ENOUGH_SIGNS = 4, 10
_MOSTLY = 0.5
_POOR_SHARE, _POOR_TRIES = 0.4, 3  # of an interval that the timeline marks


@dataclass(frozen=True)
class Figures:
    """Of one meter, over the range or one side of a comparison."""

    availability: float | None = None
    asked: int = 0  # reads whose end is known
    answered: int = 0
    refused: int = 0
    untold: int = 0
    tries: int = 0
    repeats: int = 0
    frames: int = 0
    snr_db: float | None = None
    level_db: float | None = None
    margin_db: float | None = None
    margin_with_interferers_db: float | None = None


@dataclass
class MeterVerdict:
    name: str
    serial: str | None
    verdict: str
    reason: str  # for `unknown`: why, and how long to listen
    causes: list[str] = field(default_factory=list)
    figures: Figures = Figures()
    eui: str | None = None
    subnet: str | None = None
    address: str | None = None
    is_switch: bool = False
    route: list[str] = field(default_factory=list)  # its switches, nearest first
    alive_s: float | None = None
    read_s: float | None = None
    registrations: int = 0
    timeline: list[tuple[float, float, str]] = field(default_factory=list)  # alive, poor or lost; later ones lie on top
    before: Figures | None = None
    after: Figures | None = None
    phase_deg: int | None = None
    is_listed: bool | None = None
    cells: dict[str, str] = field(default_factory=dict)  # from the user's list


def interferer_losses_db(facts: Facts) -> Array:
    """In each of the meters' intervals."""
    sums = np.zeros((2, len(facts.edges_s) - 1))
    for start_s, end_s, interval in facts.history.line_intervals:
        place = min(int(np.searchsorted(facts.edges_s, (start_s + end_s) / 2, "right")) - 1, sums.shape[1] - 1)
        sums[:, max(place, 0)] += interval.counts[LineCount.loss_sum], interval.counts[LineCount.noise_s]
    if not (known := np.flatnonzero(sums[1])).size:
        return np.full(sums.shape[1], np.nan)
    losses: Array = np.interp(np.arange(sums.shape[1]), known, sums[0, known] / sums[1, known])
    return losses


def _listened_within(facts: Facts, spans: list[Span], since_s: float, until_s: float) -> float:
    return sum(facts.listened_s(max(start_s, since_s), min(end_s, until_s)) for start_s, end_s in spans)


def _rounded(value: float) -> float | None:
    return round(float(value), 1) + 0.0 if np.isfinite(value) else None


def figures(facts: Facts, outages: Outages, meter: Meter, losses_db: Array, since_s: float, until_s: float) -> Figures:
    inside = (facts.edges_s[:-1] >= since_s) & (facts.edges_s[:-1] < until_s)
    counts, start_s = meter.counts[inside], max(since_s, meter.registrations[0].since_s)
    total, lost = counts.sum(axis=0), outages.spans(facts, meter)
    told_s = facts.listened_s(start_s, until_s) - _listened_within(facts, outages.untold[meter], start_s, until_s)
    can_tell = told_s > 1e-6 and (lost or meter.latest.alive_s is not None)
    margin_db, frames = float(means(total, Count.margin_frames)), counts[:, Count.margin_frames]
    return Figures(
        round(max(0.0, 1 - _listened_within(facts, lost, start_s, until_s) / told_s), 3) if can_tell else None,
        int(total[Count.answered] + total[Count.refused] + total[Count.unanswered]),
        int(total[Count.answered]),
        int(total[Count.refused]),
        int(total[Count.unheard]),
        int(total[Count.tries]),
        int(total[Count.repeats]),
        int(total[Count.frames]),
        _rounded(float(means(total, Count.snr_frames))),
        _rounded(float(means(total, Count.level_frames))),
        _rounded(margin_db),
        _rounded(margin_db - frames @ losses_db[inside] / frames.sum()) if frames.any() else None,
    )


def _timeline(facts: Facts, outages: Outages, meter: Meter) -> list[tuple[float, float, str]]:
    spans, start_s = [], meter.registrations[0].since_s
    for untold in (
        [*sorted(outages.untold[meter]), (facts.end_s, facts.end_s)] if meter.latest.alive_s is not None else ()
    ):
        spans.append((start_s, untold[0], "alive"))
        start_s = untold[1]
    counts = meter.counts
    is_poor = (counts[:, Count.repeats] >= np.maximum(_POOR_TRIES, _POOR_SHARE * counts[:, Count.tries])) | (
        counts[:, Count.refused] + counts[:, Count.unanswered] > counts[:, Count.answered]
    )
    changes = np.flatnonzero(np.diff(is_poor, prepend=False, append=False))
    spans += [
        (float(facts.edges_s[first]), float(facts.edges_s[last]), "poor") for first, last in changes.reshape(-1, 2)
    ]
    spans += [(*span, "lost") for span in outages.spans(facts, meter)]
    clipped = ((max(start_s, facts.since_s), min(end_s, facts.until_s), state) for start_s, end_s, state in spans)
    return [span for span in clipped if span[1] > span[0]]


def _doubt(facts: Facts, outages: Outages, meter: Meter, own: Figures) -> str:
    """Why it cannot be called good, if so."""
    latest, period_s = meter.latest, facts.period_s(meter.latest)
    if latest.alive_s is None and not latest.recent and not latest.polls:
        return f"The sniffer knows it from earlier, but no frame of it is on record. Listen for {duration(_ENOUGH_ROUNDS * period_s)} more."
    if any(start_s < facts.until_s <= end_s for start_s, end_s in outages.untold[meter]):
        if latest.id in meter.doubted:
            return (
                "It may have registered again as one of the unidentified meters. Listen until that registers once more."
            )
        silent_s = facts.listened_s(last_sign_s(latest), facts.until_s)
        return (
            f"It has shown no sign of life for {duration(silent_s)}, but nothing proves it lost. "
            f"Listen for {duration(max(10 * period_s, silent_s))} more."
        )
    if any(start_s < facts.until_s <= end_s for start_s, end_s in outages.spans(facts, meter)):
        return "It has not been heard at this address since it dropped out. It may have registered again at another."
    if latest.alive_s is None:
        return f"It is asked, but nothing shows yet whether it answers. Listen for {duration(_ENOUGH_ROUNDS * period_s)} more."
    rounds = own.tries - own.repeats + own.answered
    if rounds < _ENOUGH_ROUNDS and (signs := meter.counts[:, Count.signs].sum()) < _ENOUGH_SIGNS:
        return (
            f"It gave only {counted(signs, 'sign')} of life. "
            f"Listen for {duration(60 * ceil((_ENOUGH_ROUNDS - rounds) * period_s / 60))} more."
        )
    return ""


def _verdict(facts: Facts, outages: Outages, meter: Meter, own: Figures, findings: list[Finding]) -> tuple[str, str]:
    present = [
        one
        for one in findings
        if (one.until_s is None or one.until_s >= facts.until_s) and meter.name not in one.recovered
    ]
    is_down = any(
        start_s < facts.until_s <= end_s for start_s, end_s in [*outages.spans(facts, meter), *outages.untold[meter]]
    )
    if any(one.cause in STOPS_READS or (one.cause == "interferer" and is_down) for one in present):
        return "failing", ""
    if findings and not (is_down and not present):
        mostly_fails = (own.availability or 1) < _MOSTLY or (own.asked >= 4 and own.answered < _MOSTLY * own.asked)
        return "failing" if mostly_fails and present else "marginal", ""
    reason = _doubt(facts, outages, meter, own)
    return "unknown" if reason else "good", reason


def judge(facts: Facts, outages: Outages, meter: Meter, findings: list[Finding], losses_db: Array) -> MeterVerdict:
    """`findings` are those that name it."""
    stop_s, compare_s, latest = float(facts.edges_s[-1]), facts.history.compare_s, meter.latest
    own = figures(
        facts, outages, meter, losses_db, facts.since_s, facts.until_s if facts.until_s > facts.since_s else stop_s
    )
    route = [facts.meter_of[one.id].name if one.is_meter else f"switch {one.switch}" for one in facts.route(latest)]
    return MeterVerdict(
        meter.name,
        meter.serial,
        *_verdict(facts, outages, meter, own, findings),
        list(dict.fromkeys(one.cause for one in findings)),
        own,
        meter.eui,
        facts.subnet_name(latest.subnet),
        latest.address,
        bool(facts.children[latest.id]) or latest.switch is not None,
        route,
        latest.alive_s,
        max(
            (one.read_s for one in meter.registrations if one.read_s is not None and one.read_s <= facts.until_s),
            default=None,
        ),
        sum(facts.since_s <= one.since_s <= facts.until_s and one.was_heard_joining for one in meter.registrations),
        _timeline(facts, outages, meter),
        None if compare_s is None else figures(facts, outages, meter, losses_db, facts.since_s, compare_s),
        None if compare_s is None else figures(facts, outages, meter, losses_db, compare_s, facts.until_s),
        next((one.phase_deg for one in reversed(meter.registrations) if one.phase_deg is not None), None),
    )
