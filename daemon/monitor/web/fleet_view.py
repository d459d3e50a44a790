"""The fleet by its findings, the search over all its meters, and what the reader must know before trusting either."""

import time
from collections import defaultdict
from typing import Any

from sqlalchemy import Connection, Row, func, or_, select

from gridsniff.daemon.diagnosis.findings import CAUSES
from gridsniff.daemon.diagnosis.fleet import concerns
from gridsniff.daemon.diagnosis.listing import MeterIndex
from gridsniff.daemon.diagnosis.verdicts import VERDICTS
from gridsniff.daemon.history import reader, tables
from gridsniff.daemon.history.model import DAY_S, Line
from gridsniff.daemon.monitor import summaries
from gridsniff.daemon.monitor.keeper import BEAT_S, WatcherState
from gridsniff.dsp.stream import Fields

MOST_MATCHES = 200
_SHOWN_FINDINGS = 3
_FRESH_WITHIN_S = 0.3  # of work, for lines whose summary is missing or behind
_FINDINGS, _METERS = tables.findings.c, tables.meters.c


def notices(connection: Connection | None, own: WatcherState | None, now_s: float) -> list[Fields]:
    """Each is a sentence, with the time since which it holds."""
    found: list[Fields] = []
    if own and not own.is_connected:
        words = f"The watcher has no link to its broker ({own.link_error or 'connecting'}), so nothing here is current."
        found.append({"text": words, "since_s": own.connected_s, "is_blind": True})
    if own and own.history_error:
        found.append({"text": f"{own.history_error}. Records wait at the broker.", "since_s": None, "is_blind": True})
    if connection is not None and not found:
        watchers = connection.execute(select(tables.watchers)).all()
        failed = [one for one in watchers if one.error or now_s - one.beat_s > 6 * BEAT_S]
        for one in failed if own is None or len(failed) < len(watchers) else ():
            is_alone, why = len(failed) == len(watchers), one.error or "it has stopped answering"
            words = (
                f"The watcher on {one.name} takes no records ({why}), "
                f"so {'nothing here is' if is_alone else 'some sites may not be'} current."
            )
            found.append({"text": words, "since_s": one.connected_s, "is_blind": is_alone})
    return found


def site_state(line: Line | None, node: Row[Any] | None, covered: float | None, now_s: float, is_blind: bool) -> Fields:
    """What is known of the sniffer itself, now."""
    status = (node and node.status) or {}
    problems = [*status.get("problems", ()), *status.get("sources", {}).get(line.source if line else "", ())]
    availability = "unknown" if is_blind or not node else node.availability or "unknown"
    last_s = line.last_s if line and line.is_timed else None
    quiet_s = None if last_s is None or is_blind else now_s - last_s
    found = concerns(availability, quiet_s, status.get("interval_s", 0), covered, problems)
    return {
        "availability": availability,
        "heard_s": max(filter(None, (last_s, node and node.heard_s)), default=None),
        "concerns": [words for _, words in found],
        "harm": sum(harm for harm, _ in found),
    }


def latest_lines(connection: Connection) -> list[Line]:
    """A source that has changed its signal is shown as it is now."""
    return list(
        {
            (line.node, line.source): line for line in sorted(reader.lines(connection), key=lambda line: line.last_s)
        }.values()
    )


def _fresh(
    connection: Connection, lines: list[Line], stored: dict[int, Row[Any]], now_s: float
) -> dict[int, summaries.Summary]:
    """A watcher keeps the summaries fresh. A node's own history has none, and a few can be made while the reader waits."""
    behind = [
        line
        for line in lines
        if line.id not in stored or (stored[line.id].last_s != line.last_s and now_s - stored[line.id].made_s > 60)
    ]
    fresh, deadline_s = {}, time.monotonic() + _FRESH_WITHIN_S
    for line in behind if len(behind) <= 64 else ():
        if time.monotonic() < deadline_s:
            fresh[line.id] = summaries.summarise(connection, line, stored.get(line.id), now_s)
    return fresh


def _stored_summaries(connection: Connection) -> dict[int, Row[Any]]:
    return {row.line: row for row in connection.execute(select(tables.summaries))}


def _findings(connection: Connection, wanted: reader.Range) -> dict[int, list[Fields]]:
    since_s = tables.lines.c.last_s - DAY_S if wanted.since_s is None else wanted.since_s
    columns = (_FINDINGS[name] for name in ("line", "cause", "text", "since_s", "until_s", "harm"))
    query = (
        select(*columns)
        .join(tables.lines, tables.lines.c.id == _FINDINGS.line)
        .where(or_(_FINDINGS.until_s.is_(None), _FINDINGS.until_s > since_s))
    )
    by_line = defaultdict[int, list[Fields]](list)
    for row in connection.execute(
        query if wanted.until_s is None else query.where(_FINDINGS.since_s <= wanted.until_s)
    ):
        by_line[row.line].append(row._asdict())
    return by_line


def fleet(connection: Connection, wanted: reader.Range, now_s: float, is_blind: bool) -> Fields:
    """A row for each source, worst first."""
    lines, stored, findings = latest_lines(connection), _stored_summaries(connection), _findings(connection, wanted)
    nodes = {node.name: node for node in connection.execute(select(tables.nodes))}
    figures = {line: row._asdict() for line, row in stored.items()}
    for line_id, fresh in _fresh(connection, lines, stored, now_s).items():
        figures[line_id] = fresh.summary
        is_inside = (
            one
            for one in fresh.findings
            if (one["until_s"] or 1e18) > (wanted.since_s or 0) and one["since_s"] <= (wanted.until_s or 1e18)
        )
        findings[line_id] = [
            *(one for one in findings[line_id] if (one["until_s"] or 1e18) <= fresh.since_s),
            *is_inside,
        ]
    rows = []
    for line in lines:
        own, summary = sorted(findings[line.id], key=lambda one: -one["harm"]), figures.get(line.id)
        state = site_state(line, nodes.get(line.node), summary["covered"] if summary else None, now_s, is_blind)
        shown = [
            {"title": CAUSES[one["cause"]].title if one["cause"] in CAUSES else one["cause"], **one}
            for one in own[:_SHOWN_FINDINGS]
        ]
        row = {
            "node": line.node,
            "source": line.source,
            "signal": line.signal,
            "findings": shown,
            "more": len(own) - len(shown),
        }
        row |= {
            "verdicts": summary and {verdict: summary[verdict] for verdict in VERDICTS},
            "covered": summary and summary["covered"],
        }
        rows.append(row | state | {"harm": state["harm"] + sum(one["harm"] for one in own)})
    for name in nodes.keys() - {line.node for line in lines}:
        row = {"node": name, "source": "", "signal": None, "findings": [], "more": 0, "verdicts": None, "covered": None}
        rows.append(row | site_state(None, nodes[name], None, now_s, is_blind))
    return {"sites": sorted(rows, key=lambda row: (-round(row["harm"], 3), row["node"], row["source"]))}


def search(connection: Connection, asked: str, index: MeterIndex | None, now_s: float) -> Fields:
    """By part of a serial, an EUI, a listed cell or a node's name, or by a whole address."""
    lines, words, plain = (
        {line.id: line for line in latest_lines(connection)},
        summaries.search_words(asked),
        asked.strip().casefold(),
    )
    if not words:
        return {"meters": [], "sites": [], "is_cut": False}
    listed = [one for one in (index.listed if index else ()) if plain in one.words or words in one.words][:MOST_MATCHES]
    names, serials = [one.eui for one in listed if one.eui], [one.serial.upper() for one in listed if one.serial]
    fits = [_METERS.words.contains(words, autoescape=True), _METERS.address == plain]
    fits += [_METERS.name.in_(names), func.upper(_METERS.serial).in_(serials)] if listed else []
    rows = [
        row._asdict() for row in connection.execute(select(tables.meters).where(or_(*fits)).limit(10 * MOST_MATCHES))
    ]
    for line_id, fresh in _fresh(connection, list(lines.values()), _stored_summaries(connection), now_s).items():
        rows = [row for row in rows if row["line"] != line_id]
        rows += [
            row
            for row in fresh.meters
            if words in row["words"]
            or row["address"] == plain
            or row["name"] in names
            or (row["serial"] or "").upper() in serials
        ]
    meters, unheard = [], dict.fromkeys(listed)
    for row in sorted(rows, key=lambda row: (row["address"] != plain, VERDICTS.index(row["verdict"]), row["name"])):
        if line := lines.get(row["line"]):
            if entry := index.find(row["name"], row["serial"]) if index else None:
                unheard.pop(entry, None)
            meters.append(
                row
                | {
                    "node": line.node,
                    "source": line.source,
                    "serial": row["serial"] or (entry and entry.serial),
                    "cells": entry.cells if entry else {},
                }
            )
    meters += [
        {"name": one.eui or one.serial, "serial": one.serial, "verdict": "never heard", "cells": one.cells}
        for one in unheard
    ]
    sites = [{"node": line.node, "source": line.source} for line in lines.values() if plain in line.name.casefold()]
    return {
        "meters": meters[:MOST_MATCHES],
        "sites": sites[:MOST_MATCHES],
        "is_cut": max(len(meters), len(sites)) > MOST_MATCHES,
    }
