"""Each line's latest assessment, stored so that a whole fleet can be ranked and searched at once."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

from sqlalchemy import Connection, Row, or_, select

from gridsniff.daemon.diagnosis.assessment import Assessment, assess_history
from gridsniff.daemon.diagnosis.findings import Clock
from gridsniff.daemon.diagnosis.registering import Sighting
from gridsniff.daemon.diagnosis.verdicts import VERDICTS, MeterVerdict
from gridsniff.daemon.history import reader, tables
from gridsniff.daemon.history.database import Database
from gridsniff.daemon.history.model import DAY_S, Line, LineCount
from gridsniff.daemon.report.line_figures import merged
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.units import share

OBSERVATION_BUDGET = 25_000  # about a third of a second
_METERS, _FINDINGS = tables.meters.c, tables.findings.c
_COVER_OVER_S = 900.0


def search_words(text: str) -> str:
    """People write an EUI with any separator, or with none."""
    return re.sub(r"[\s:.-]", "", text).casefold()


def _elsewhere(connection: Connection, line: int, eui: str) -> Sighting | None:
    query = select(_METERS.line, _METERS.subnet, _METERS.alive_s).where(
        _METERS.name == eui, _METERS.line != line, _METERS.alive_s.is_not(None)
    )
    found = connection.execute(query.order_by(_METERS.alive_s.desc())).first()
    return found and Sighting(str(found.line), found.subnet, found.alive_s)


def elsewhere_in(connection: Connection, line: int) -> partial[Sighting | None]:
    return partial(_elsewhere, connection, line)


@dataclass(frozen=True)
class Summary:
    """Rows for the tables of the same names."""

    summary: Fields
    findings: list[Fields]
    meters: list[Fields]
    since_s: float


def _meter_row(site: Assessment, meter: MeterVerdict) -> Fields:
    names = filter(None, (meter.name, meter.serial))
    subnet = site.sightings[meter.eui].subnet if meter.eui in site.sightings and meter.eui else meter.subnet
    shown = {name: getattr(meter, name) for name in ("name", "serial", "address", "verdict", "alive_s")}
    return shown | {"line": site.line.id, "subnet": subnet, "words": " ".join(map(search_words, names))}


def summarise(connection: Connection, line: Line, before: Row[Any] | None, now_s: float) -> Summary:
    """Of the line's last day, or of all that has come since the summary `before`."""
    since_s = min(line.last_s - DAY_S, before.last_s if before else line.last_s - 31 * DAY_S)
    history = reader.read_line(connection, line, reader.Range(since_s), OBSERVATION_BUDGET)
    site = assess_history(history, Clock(), {}, elsewhere_in(connection, line.id))
    recent = merged(
        site, min(site.until_s - _COVER_OVER_S, site.intervals[-1][0] if site.intervals else 0), site.until_s + 1
    ).counts
    summary = {
        "line": line.id,
        "made_s": now_s,
        "last_s": line.last_s,
        "covered": share(recent[LineCount.covered_s], recent[LineCount.metered_s]),
    }
    query = select(_FINDINGS.cause, _FINDINGS.first_meter, _FINDINGS.since_s).where(
        _FINDINGS.line == line.id, _is_current(site.since_s)
    )
    earlier_s = {(cause, meter): time_s for cause, meter, time_s in connection.execute(query) if time_s < site.since_s}
    findings = [
        {
            "line": line.id,
            **{name: getattr(one, name) for name in ("cause", "text", "until_s", "harm")},
            "first_meter": (first := one.meters[0] if one.meters else ""),
            "since_s": min(one.since_s or site.since_s, earlier_s.get((one.cause, first), now_s + DAY_S * 1e5)),
            "meters": len(one.meters),
        }
        for one in site.findings
    ]
    meters = list({meter.name: _meter_row(site, meter) for meter in site.meters}.values())
    return Summary(summary | {verdict: site.verdicts[verdict] for verdict in VERDICTS}, findings, meters, site.since_s)


def _is_current(since_s: float) -> Any:
    return or_(_FINDINGS.until_s.is_(None), _FINDINGS.until_s > since_s)


def refresh(database: Database, line: Line, now_s: float) -> None:
    with database.transaction() as connection:
        before = connection.execute(select(tables.summaries).filter_by(line=line.id)).first()
        new = summarise(connection, line, before, now_s)
    with database.transaction(writes=True) as connection:
        connection.execute(select(tables.lines.c.id).filter_by(id=line.id).with_for_update())
        connection.execute(tables.findings.delete().where(_FINDINGS.line == line.id, _is_current(new.since_s)))
        for table, rows in (
            (tables.summaries, [new.summary]),
            (tables.meters, new.meters),
            (tables.findings, new.findings),
        ):
            if table is not tables.findings:
                connection.execute(table.delete().filter_by(line=line.id))
            if rows:
                connection.execute(table.insert(), rows)
