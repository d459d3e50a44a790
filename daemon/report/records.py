"""A report as JSON records, and as a table with a row for each meter."""

import csv
import io
from collections.abc import Iterator
from datetime import UTC, datetime

from gridsniff.daemon.diagnosis.assessment import Assessment
from gridsniff.daemon.diagnosis.findings import Finding
from gridsniff.daemon.diagnosis.verdicts import Figures, MeterVerdict
from gridsniff.daemon.history.model import TIMED_FROM_S
from gridsniff.daemon.records.envelope import SCHEMA
from gridsniff.daemon.records.exports import spreadsheet_cell
from gridsniff.daemon.report import wording
from gridsniff.daemon.report.line_figures import Levels, comparison
from gridsniff.daemon.report.report import Report
from gridsniff.dsp.stream import Fields


def _time(time_s: float | None) -> str | None:
    return (
        None
        if time_s is None or time_s < TIMED_FROM_S
        else f"{datetime.fromtimestamp(round(time_s), UTC):%Y-%m-%dT%H:%M:%SZ}"
    )


def _offset_s(site: Assessment | None, time_s: float | None) -> float | None:
    return (
        None if site is None or time_s is None else round(time_s - (site.line.first_s if site.line.is_timed else 0), 1)
    )


def _place(site: Assessment | None) -> Fields:
    return {name: (getattr(site.line, name) or None) if site else None for name in ("node", "source", "signal")}


def finding_record(site: Assessment | None, finding: Finding) -> Fields:
    return {
        "schema": SCHEMA,
        "kind": "finding",
        "cause": finding.cause,
        "since": _time(finding.since_s),
        "until": _time(finding.until_s),
        "meters": finding.meters,
        "text": finding.text,
        "evidence": finding.evidence,
        "advice": finding.advice,
        "since_offset_s": _offset_s(site, finding.since_s),
        "until_offset_s": _offset_s(site, finding.until_s),
        **_place(site),
    }


def figure_fields(figures: Figures, levels: Levels) -> Fields:
    return {
        "availability": figures.availability,
        "reads": {
            "asked": figures.asked,
            "answered": figures.answered,
            "refused": figures.refused,
            "untold": figures.untold,
        },
        "link": {
            "tries": figures.tries,
            "failed": figures.repeats,
            "tries_per_answer": wording.tries_per_answer(figures.tries, figures.repeats),
        },
        "frames": figures.frames,
        "snr_db": figures.snr_db,
        "level_db": levels.shown(figures.level_db),
        "level_unit": None if figures.level_db is None else levels.unit,
        "margin_db": figures.margin_db,
        "margin_with_interferers_db": figures.margin_with_interferers_db,
    }


def meter_record(site: Assessment | None, meter: MeterVerdict) -> Fields:
    levels = Levels.of(site) if site else Levels("dB", 0.0)
    record = {
        "schema": SCHEMA,
        "kind": "meter",
        "meter": meter.name,
        "serial": meter.serial,
        "verdict": meter.verdict,
        "causes": meter.causes,
        **figure_fields(meter.figures, levels),
        "reason": meter.reason or None,
        "subnet": meter.subnet,
        "address": meter.address,
        "is_switch": meter.is_switch,
        "route": meter.route,
        "phase_deg": meter.phase_deg,
        "registrations": meter.registrations,
        "last_alive": _time(meter.alive_s),
        "listed": meter.is_listed,
        "list": meter.cells,
        **_place(site),
    }
    record["reads"]["last"] = _time(meter.read_s)
    if meter.before and meter.after:
        record |= {"before": figure_fields(meter.before, levels), "after": figure_fields(meter.after, levels)}
    return record


def records(report: Report) -> Iterator[Fields]:
    yield from (finding_record(*pair) for pair in report.findings)
    yield from (meter_record(*pair) for pair in report.meters)
    for site in report.sites:
        for concern in site.security:
            shown = {name: getattr(concern, name) for name in ("cause", "meters", "text", "evidence", "advice")}
            times = {
                "since": _time(concern.since_s),
                "last": _time(concern.last_s),
                "since_offset_s": _offset_s(site, concern.since_s),
            }
            yield {"schema": SCHEMA, "kind": "security", **shown, **times, **_place(site)}
        if sides := comparison(site):
            at = {"at": _time(site.compare_s), "at_offset_s": _offset_s(site, site.compare_s)}
            sides_named = {"before": sides[0], "after": sides[1]}
            yield {
                "schema": SCHEMA,
                "kind": "comparison",
                **at,
                "text": wording.comparison_summary(site),
                **sides_named,
                **_place(site),
            }


def _flat(record: Fields, prefix: str = "") -> Fields:
    flat: Fields = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{name}_")
        else:
            flat[prefix + name] = (
                " ".join(value) if isinstance(value, list) else str(value).lower() if isinstance(value, bool) else value
            )
    return flat


def table(report: Report) -> str:
    """CSV. Text is quoted, so that no other separator can start a cell inside it."""
    first = {name: finding for _, finding in reversed(report.findings) for name in finding.meters}
    rows = []
    for site, meter in report.meters or [(None, MeterVerdict("", None, "", ""))]:
        record, finding = meter_record(site, meter), first.get(meter.name)
        row = _flat({name: value for name, value in record.items() if name not in ("schema", "kind", "list")})
        row |= {"since": finding and _time(finding.since_s), "advice": finding and finding.advice}
        rows.append(row | {f"{name} (list)" if name in row else name: cell for name, cell in meter.cells.items()})
    names, text = list(dict.fromkeys(name for row in rows for name in row)), io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(spreadsheet_cell, names))
    writer.writerows([spreadsheet_cell(row.get(name)) for name in names] for row in rows if report.meters)
    return text.getvalue()
