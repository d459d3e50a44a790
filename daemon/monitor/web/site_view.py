"""One site, and one meter, as the page draws them."""

import numpy as np

from gridsniff.daemon.diagnosis.assessment import Assessment
from gridsniff.daemon.diagnosis.facts import Facts, failed_frames, overlap_s
from gridsniff.daemon.diagnosis.findings import CAUSES, Finding
from gridsniff.daemon.diagnosis.links import means
from gridsniff.daemon.diagnosis.phases import phase_note
from gridsniff.daemon.diagnosis.verdicts import MeterVerdict, interferer_losses_db
from gridsniff.daemon.history.meters import Meter
from gridsniff.daemon.history.model import Count, LineCount
from gridsniff.daemon.history.tracker import RECENT_FRAMES
from gridsniff.daemon.report import wording
from gridsniff.daemon.report.line_figures import Levels, interval_figures, noise_pattern
from gridsniff.daemon.report.records import figure_fields
from gridsniff.daemon.signals.observation import Observation
from gridsniff.dsp.stream import Array, Fields

MOST_EVENTS, MOST_REGISTRATIONS = 200, 100
_KINDS = {
    "keepalive": "Keep-alive",
    "answer": "Answer to a keep-alive",
    "request": "Request to register",
    "registration": "Registration",
    "release": "Unregistration",
    "ack": "Acknowledgement",
}


def _finding(finding: Finding, labels: dict[str, str]) -> Fields:
    shown = {name: getattr(finding, name) for name in ("cause", "text", "evidence", "advice", "since_s", "until_s")}
    return shown | {
        "title": CAUSES[finding.cause].title,
        "meters": [{"name": name, "label": labels.get(name, name)} for name in finding.meters],
    }


def _meter(meter: MeterVerdict, levels: Levels) -> Fields:
    names = (
        "name",
        "serial",
        "verdict",
        "reason",
        "subnet",
        "address",
        "is_switch",
        "route",
        "phase_deg",
        "alive_s",
        "read_s",
        "timeline",
        "cells",
    )
    return (
        {name: getattr(meter, name) for name in names}
        | figure_fields(meter.figures, levels)
        | {"causes": [CAUSES[one].title for one in meter.causes]}
    )


def _gaps(facts: Facts) -> list[tuple[float, float]]:
    """Times of which there is no record."""
    unmeasured = [
        (one.since_s, one.until_s or facts.end_s) for one in facts.history.episodes if one.kind == "unmeasured"
    ]
    clipped = (
        (max(start_s, facts.since_s), min(end_s, facts.until_s)) for start_s, end_s in [*facts.blind, *unmeasured]
    )
    return sorted(span for span in clipped if span[1] > span[0])


def _series(facts: Facts, site: Assessment) -> list[Fields]:
    """A point for each interval. One that has only a time stands for a gap."""
    points, levels, gaps = list[Fields](), Levels.of(site), _gaps(facts)
    has_metrics = any(interval.counts[LineCount.metered_s] for _, _, interval in site.intervals)
    for start_s, end_s, interval in site.intervals:
        counts, end_s = interval.counts, min(end_s, site.until_s)
        if has_metrics and not counts[LineCount.metered_s]:
            continue
        figures, (failed, whole) = interval_figures(interval, levels), failed_frames(counts)
        length_s = max(end_s - start_s, 1e-3)
        seconds = counts[LineCount.metered_s] or length_s
        if figures["covered"] is not None:
            figures["covered"] = min(figures["covered"], max(0.0, 1 - overlap_s(gaps, start_s, end_s) / length_s))
        points.append(
            figures
            | {
                "time_s": start_s + length_s / 2,
                "per_minute": round(60 * (whole - failed) / seconds),
                "failed": failed / whole if whole else None,
            }
        )
    for start_s, end_s in gaps:
        if not any(start_s < point["time_s"] < end_s and point.get("covered") == 0 for point in points):
            points.append({"time_s": (start_s + end_s) / 2})
    return sorted(points, key=lambda point: point["time_s"])


def _frame(site: Assessment, facts: Facts) -> Fields:
    line = site.line
    place = {"node": line.node, "source": line.source, "signal": line.signal, "level_unit": Levels.of(site).unit}
    return place | {"since_s": site.since_s, "until_s": site.until_s, "gaps": _gaps(facts), "blind": site.blind}


def site_view(site: Assessment, facts: Facts) -> Fields:
    labels, levels = {meter.name: meter.serial or meter.name for meter in site.meters}, Levels.of(site)
    events = [
        one for one in facts.history.episodes if one.kind == "event" and site.since_s <= one.since_s <= site.until_s
    ]
    events.sort(key=lambda one: -one.since_s)
    return _frame(site, facts) | {
        "summary": wording.verdict_summary(site.meters),
        "findings": [_finding(finding, labels) for finding in site.findings],
        "meters": [_meter(meter, levels) for meter in site.meters],
        "series": _series(facts, site),
        "events": [{"time_s": one.since_s, "text": one.details["text"]} for one in events[:MOST_EVENTS]],
        "more_events": max(0, len(events) - MOST_EVENTS),
        "noise": list(wording.noise_notes(site, facts.clock)),
        "limits": [*wording.limits(site, facts.clock), *filter(None, [wording.route_note(site)])],
        "security": [" ".join((one.text, *one.evidence, one.advice)) for one in site.security],
        "phases": phase_note(site.meters),
        "pattern": noise_pattern(site),
    }


def _frame_words(seen: Observation) -> str:
    values = seen.values
    what = (
        _KINDS.get(seen.kind)
        or values.get("service")
        or values.get("type")
        or ("Data" if "role" in values else "Acknowledgement" if seen.kind == "data" else "Frame")
    )
    details = [values.get("object"), values.get("result"), values.get("is_repeat") and "sent again"]
    details += [f"RXCNT {values['rxcnt']}, TXCNT {values['txcnt']}"] if "rxcnt" in values else []
    return ", ".join(filter(None, [what, *details]))


def _frames(meter: Meter, levels: Levels) -> list[Fields]:
    heard = sorted(
        (Observation(*seen) for one in meter.registrations for seen in one.recent), key=lambda seen: -seen.time_s
    )
    own = {one.address for one in meter.registrations}
    return [
        {
            "time_s": seen.time_s,
            "is_from_it": seen.address in own if "via" not in seen.values else "up" in seen.values,
            "text": _frame_words(seen),
            "snr_db": seen.values.get("snr_db"),
            "level_db": levels.shown(seen.values.get("level_db")),
        }
        for seen in heard[:RECENT_FRAMES]
    ]


def _listed(values: Array) -> list[float | None]:
    return [round(float(value), 2) if np.isfinite(value) else None for value in values]


def meter_view(site: Assessment, facts: Facts, verdict: MeterVerdict) -> Fields:
    by_name, levels = {meter.name: meter for meter in site.meters}, Levels.of(site)
    labels = {name: meter.serial or name for name, meter in by_name.items()}
    view = _frame(site, facts) | {
        "meter": _meter(verdict, levels),
        "findings": [_finding(finding, labels) for finding in site.findings if verdict.name in finding.meters],
        "route": [
            {
                "name": name,
                "label": labels.get(name, name),
                "verdict": by_name[name].verdict if name in by_name else None,
            }
            for name in verdict.route
        ],
        "behind": [
            {"name": one.name, "label": labels[one.name], "verdict": one.verdict}
            for one in site.meters
            if one.route[:1] == [verdict.name]
        ],
    }
    if (meter := next((one for one in facts.meters if one.name == verdict.name), None)) is None:
        return view | {"series": None, "registrations": [], "frames": []}
    counts, margins_db = meter.counts, means(meter.counts, Count.margin_frames)
    series = {
        name: counts[:, Count[name]].tolist() for name in ("tries", "repeats", "answered", "refused", "unanswered")
    }
    series |= {"snr_db": _listed(means(counts, Count.snr_frames)), "margin_db": _listed(margins_db)}
    series |= {
        "with_interferers_db": _listed(margins_db - interferer_losses_db(facts)),
        "time_s": ((facts.edges_s[:-1] + facts.edges_s[1:]) / 2).tolist(),
    }
    registrations = [
        {
            "since_s": one.since_s,
            "alive_s": one.alive_s,
            "subnet": facts.subnet_name(one.subnet),
            "address": one.address,
            "was_heard_joining": one.was_heard_joining,
        }
        for one in meter.registrations[::-1][:MOST_REGISTRATIONS]
    ]
    return view | {"series": series, "registrations": registrations, "frames": _frames(meter, levels)}
