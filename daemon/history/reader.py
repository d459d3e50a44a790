"""Reads what one line did in a range of time: its stored intervals, and then whatever has come since."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import chain

import numpy as np
from sqlalchemy import Connection, func, select

from gridsniff.daemon.history import replay, tables
from gridsniff.daemon.history.ledger import LINE_STEP_S, Intervals, Ledger
from gridsniff.daemon.history.model import DAY_S, HOUR_S, Count, Episode, Line, LineInterval, Registration
from gridsniff.daemon.history.tracker import Tracker
from gridsniff.daemon.history.upkeep import line_interval
from gridsniff.dsp.stream import Array, Fields

MOST_STEPS = 200
_STEPS_S = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, *(HOUR_S * hours for hours in (1, 2, 3, 6, 12)))
_LOOK_BACK_S = 31 * DAY_S  # for the meters that were lost before the range began
_METERS, _LINE = tables.meter_intervals.c, tables.line_intervals.c
_STORED_FIELDS = [one.name for one in fields(Registration) if one.name != "recent"]


@dataclass(frozen=True)
class Range:
    since_s: float | None = None
    until_s: float | None = None
    compare_s: float | None = None


@dataclass(frozen=True)
class LineHistory:
    line: Line
    since_s: float  # the range, widened to the stored intervals where only those are left
    until_s: float
    compare_s: float | None
    end_s: float  # registrations and episodes are known up to here, which may be after the range
    edges_s: Array  # of the meters' intervals: (intervals + 1,)
    counts: Array  # (rows, 2 + len(Count)): a registration's id, an interval's number, and its counts
    line_intervals: list[tuple[float, float, LineInterval]]  # each with its start and end
    registrations: list[Registration]
    episodes: list[Episode]
    requests: dict[str, Fields]  # by EUI: meters that ask to register, and have no address
    subnet_names: dict[str, str]
    level_unit: str | None
    coupler_loss_db: float


def lines(connection: Connection, **having: object) -> list[Line]:
    columns = [tables.lines.c[one.name] for one in fields(Line)]
    return [Line(*row) for row in connection.execute(select(*columns).filter_by(**having).order_by(*columns[1:4]))]


def _step_s(span_s: float, least_s: float) -> float:
    fitting = (step_s for step_s in _STEPS_S if step_s >= least_s and span_s <= MOST_STEPS * step_s)
    return float(next(fitting, DAY_S * -(-span_s // (DAY_S * MOST_STEPS))))


def _resume_at(connection: Connection, line: Line, since_s: float, budget: float) -> tuple[float, dict[float, int]]:
    """The checkpoint to go on from: one before the range if the observations since are few enough, or else the last."""
    settled_s, kept_s = connection.execute(
        select(tables.lines.c.settled_s, tables.lines.c.kept_s).filter_by(id=line.id)
    ).one()
    times = [replay.BEGINNING_S] * (kept_s <= replay.BEGINNING_S) + replay.checkpoint_times(
        connection, line.id, settled_s
    )
    if before := [at_s for at_s in times if at_s <= since_s]:
        slots = replay.slots(connection, line.id, before[-1])
        if sum(slots.values()) <= budget:
            return before[-1], slots
    return times[-1], replay.slots(connection, line.id, times[-1])


def _stored_counts(connection: Connection, line: int, since_s: float, until_s: float) -> Array:
    """Each row's registration, start and counts."""
    query = select(_METERS.registration, _METERS.start_s, *(_METERS[one.name] for one in Count))
    rows = connection.execute(
        query.where(_METERS.line == line, _METERS.start_s >= int(since_s), _METERS.start_s < int(until_s))
    )
    return np.fromiter(chain.from_iterable(rows.all()), float).reshape(-1, 2 + len(Count))


def _line_intervals(
    connection: Connection, line: int, ledger: Ledger, steps: Intervals, since_s: float, until_s: float, resume_s: float
) -> list[tuple[float, float, LineInterval]]:
    query = select(tables.line_intervals).where(_LINE.line == line, _LINE.start_s >= int(since_s))
    stored = connection.execute(
        query.where(_LINE.start_s < int(max(since_s, min(until_s, resume_s)))).order_by(_LINE.start_s)
    )
    merged = defaultdict[tuple[float, float], LineInterval](LineInterval)
    for start_s, interval in chain(((row.start_s, line_interval(row)) for row in stored), ledger.line.items()):
        if since_s <= start_s < until_s:
            merged[steps.around(start_s)].add(interval)
    return [(start_s, end_s, merged[start_s, end_s]) for start_s, end_s in sorted(merged)]


def _stored_past(
    connection: Connection, line: int, since_s: float, resume_s: float
) -> tuple[list[Registration], list[Episode]]:
    table = tables.registrations
    query = select(*(table.c[name] for name in _STORED_FIELDS)).where(table.c.line == line, table.c.noted_s <= resume_s)
    registrations = [
        Registration(*row) for row in connection.execute(query.where(table.c.last_s >= since_s - _LOOK_BACK_S))
    ]
    table = tables.episodes
    query = select(*(table.c[name] for name in Episode._fields)).where(
        table.c.line == line, table.c.noted_s <= resume_s
    )
    is_wanted = (table.c.until_s >= since_s) | ((table.c.kind != "event") & (table.c.until_s >= since_s - _LOOK_BACK_S))
    return registrations, [Episode(*row) for row in connection.execute(query.where(is_wanted).order_by(table.c.id))]


def read_line(
    connection: Connection,
    line: Line,
    wanted: Range,
    budget: float,
    now_s: float | None = None,
    progress: Callable[[float, float | None], None] | None = None,
) -> LineHistory:
    """Intervals under an hour need the observations, and at most `budget` of those are read for that.

    With `now_s`, the time since the line's last record counts as time in which nothing was heard.
    """
    end_s = max(line.last_s, now_s or line.last_s)
    since_s = min(max(line.first_s, line.first_s if wanted.since_s is None else wanted.since_s), end_s)
    until_s = max(since_s, min(end_s, end_s if wanted.until_s is None else wanted.until_s))
    resume_s, slots = _resume_at(connection, line, since_s, budget)
    stored_s = 0.0  # the length of the stored intervals in the range
    if resume_s > since_s:
        in_range = (_LINE.line == line.id, _LINE.start_s > int(since_s - DAY_S), _LINE.start_s < int(until_s) + 1)
        stored_s = max(HOUR_S, connection.execute(select(func.max(_LINE.length_s)).where(*in_range)).scalar() or 0)
    step_s, compare_s = _step_s(until_s - since_s, stored_s), wanted.compare_s
    if stored_s:
        since_s = since_s // stored_s * stored_s
        until_s = min(end_s, -(-until_s // stored_s) * stored_s) if until_s < resume_s else until_s
        compare_s = (
            round(compare_s / stored_s) * stored_s if compare_s is not None and compare_s < resume_s else compare_s
        )
    stop_s = until_s + (1e-3 if until_s >= line.last_s else 0.0)  # so that the last record is inside
    cuts_s = [cut_s for cut_s in (since_s, stop_s, compare_s) if cut_s is not None]
    tracker = Tracker(ledger := Ledger(step_s, cuts_s, resume_s), replay.checkpoint(connection, line.id, resume_s))
    done, whole = 0, sum(slots.values())
    for slot_s, count in slots.items():
        for seen in replay.slot(connection, line.id, slot_s):
            tracker.take(seen)
        if progress:
            progress(done := done + count, whole)
    registrations, episodes = _stored_past(connection, line.id, since_s, resume_s)
    registrations += tracker.finish(end_s)
    edges_s = np.array(Intervals(step_s, cuts_s).edges(since_s, stop_s))
    tracked = [
        np.array([[registration, start_s, *counts] for registration, counts in by_registration.items()])
        for start_s, by_registration in ledger.meters.items()
        if since_s <= start_s < stop_s
    ]
    counts = np.concatenate(
        [_stored_counts(connection, line.id, since_s, max(since_s, min(stop_s, resume_s))), *tracked]
    )
    counts[:, 1] = np.clip(np.searchsorted(edges_s, counts[:, 1], "right") - 1, 0, len(edges_s) - 2)
    line_steps = Intervals(_step_s(until_s - since_s, min(step_s, LINE_STEP_S) if stored_s < DAY_S else DAY_S), cuts_s)
    return LineHistory(
        line,
        since_s,
        until_s,
        compare_s,
        end_s,
        edges_s,
        counts,
        _line_intervals(connection, line.id, ledger, line_steps, since_s, stop_s, resume_s),
        sorted(registrations, key=lambda one: one.id),
        episodes + ledger.episodes,
        tracker.directory.requests,
        tracker.subnet_names,
        tracker.condition.noise.unit,
        tracker.condition.noise.coupler_loss_db,
    )
