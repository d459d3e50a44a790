"""Stores a line's finished hours, and keeps it within its age and size."""

from collections import defaultdict
from dataclasses import asdict, dataclass
from typing import Any

from sqlalchemy import Connection, Row, Table, func, literal, select

from gridsniff.daemon.history import replay, tables
from gridsniff.daemon.history.database import Database, pack
from gridsniff.daemon.history.ledger import LINE_STEP_S, Ledger
from gridsniff.daemon.history.model import DAY_S, HOUR_S, Count, LineCount, LineInterval
from gridsniff.daemon.history.tracker import Tracker
from gridsniff.daemon.history.writer import SLOT_S

_GRACE_S = 120.0  # for the records that are usually a little late
_HOURS_AT_ONCE = 6
_RECENT_CHECKPOINTS, _CHECKPOINTS_EVERY_S = 3, 6 * HOUR_S
_LINES, _STORED, _CHECKPOINTS = tables.lines.c, tables.observations.c, tables.checkpoints.c
_METERS, _LINE = tables.meter_intervals.c, tables.line_intervals.c
# What a row takes with its index, rounded up from what PostgreSQL needs; SQLite needs about half.
_ROW_BYTES = {tables.meter_intervals: 170, tables.line_intervals: 600, tables.episodes: 350, tables.registrations: 300}


@dataclass(frozen=True)
class Retention:
    max_bytes: float
    observation_days: float = 2.0  # for so long, a late record still counts and intervals may be of any length
    hourly_days: float = 14.0
    days: float = 366.0


def line_interval(row: Row[Any]) -> LineInterval:
    return LineInterval([getattr(row, count.name) for count in LineCount], row.spectrum, row.spectra)


def _line_row(line: int, start_s: float, length_s: float, interval: LineInterval) -> dict[str, Any]:
    spectrum = interval.spectrum and [None if level is None else round(level, 1) for level in interval.spectrum]
    place = {"line": line, "start_s": int(start_s), "length_s": int(length_s)}
    return (
        place
        | {"spectrum": spectrum, "spectra": interval.spectra}
        | {one.name: interval.counts[one] for one in LineCount}
    )


def _insert(connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
    if rows:
        connection.execute(table.insert(), rows)


def _store(connection: Connection, line: int, tracker: Tracker, at_s: float) -> None:
    ledger, noted = tracker.ledger, {"line": line, "noted_s": at_s}
    meter_rows = [
        {"line": line, "start_s": int(start_s), "registration": registration, "length_s": int(HOUR_S)}
        | {one.name: counts[one] if one.name.endswith("_sum") else int(counts[one]) for one in Count}
        for start_s, by_registration in ledger.meters.items()
        for registration, counts in by_registration.items()
    ]
    _insert(connection, tables.meter_intervals, meter_rows)
    line_rows = [_line_row(line, start_s, LINE_STEP_S, interval) for start_s, interval in ledger.line.items()]
    _insert(connection, tables.line_intervals, line_rows)
    _insert(connection, tables.episodes, [episode._asdict() | noted for episode in ledger.episodes])
    closed = [asdict(one) | noted for one in tracker.directory.closed]
    _insert(connection, tables.registrations, [{key: row[key] for key in row if key != "recent"} for row in closed])
    _insert(connection, tables.checkpoints, [{"line": line, "at_s": at_s, "body": pack(tracker.save())}])
    connection.execute(tables.lines.update().filter_by(id=line).values(settled_s=at_s))


def _undo_after(connection: Connection, line: int, at_s: float) -> None:
    for table in (tables.meter_intervals, tables.line_intervals):
        connection.execute(table.delete().where(table.c.line == line, table.c.start_s >= int(at_s)))
    for table in (tables.episodes, tables.registrations):
        connection.execute(table.delete().where(table.c.line == line, table.c.noted_s > at_s))
    connection.execute(tables.checkpoints.delete().where(_CHECKPOINTS.line == line, _CHECKPOINTS.at_s > at_s))


def _end_of_finished_hours(last_s: float, now_s: float) -> float:
    """A clock that has jumped ahead must not make the present seem long past."""
    return (min(last_s, now_s) - _GRACE_S) // HOUR_S * HOUR_S


def _settle(connection: Connection, line: Row[Any], now_s: float) -> None:
    start_s = [replay.BEGINNING_S, *replay.checkpoint_times(connection, line.id, line.settled_s)][-1]
    until_s = _end_of_finished_hours(line.last_s, now_s)
    _undo_after(connection, line.id, start_s)
    hours = defaultdict[float, list[float]](list)
    for slot_s in replay.slots(connection, line.id, start_s, until_s):
        hours[(slot_s // HOUR_S + 1) * HOUR_S].append(slot_s)
    hours.setdefault(until_s, [])
    for end_s in list(hours)[:_HOURS_AT_ONCE]:
        tracker = Tracker(Ledger(HOUR_S, origin_s=end_s - HOUR_S), replay.checkpoint(connection, line.id, start_s))
        for slot_s in hours[end_s]:
            for seen in replay.slot(connection, line.id, slot_s):
                tracker.take(seen)
        tracker.advance(end_s)
        _store(connection, line.id, tracker, start_s := end_s)


def _compact(connection: Connection, line: int, until_s: float) -> None:
    """Each commit leaves a small row. Those of a finished slot become one."""
    query = select(_STORED.slot_s, func.max(_STORED.arrived_s)).where(
        _STORED.line == line, _STORED.slot_s <= until_s - SLOT_S
    )
    for slot_s, arrived_s in connection.execute(query.group_by(_STORED.slot_s).having(func.count() > 1)).all():
        rows = list(replay.slot(connection, line, slot_s))
        connection.execute(tables.observations.delete().filter_by(line=line, slot_s=slot_s))
        whole = {"line": line, "slot_s": slot_s, "arrived_s": arrived_s, "count": len(rows), "body": pack(rows)}
        _insert(connection, tables.observations, [whole])


def _drop_observations(connection: Connection, line: int, at_s: float) -> None:
    """`at_s` is a checkpoint's."""
    connection.execute(tables.observations.delete().where(_STORED.line == line, _STORED.slot_s < at_s))
    connection.execute(tables.checkpoints.delete().where(_CHECKPOINTS.line == line, _CHECKPOINTS.at_s < at_s))
    connection.execute(tables.lines.update().filter_by(id=line).values(kept_s=at_s))


def _merge_day(connection: Connection, line: int, before_s: float) -> bool:
    """Makes one interval of the oldest day that still has shorter ones, if that ends by `before_s`."""
    fine = select(func.min(_LINE.start_s)).where(_LINE.line == line, _LINE.length_s < int(DAY_S))
    if (first_s := connection.execute(fine).scalar()) is None or (
        day_s := int(first_s // DAY_S * DAY_S)
    ) + DAY_S > before_s:
        return False
    in_day = {
        table: (table.c.line == line, table.c.start_s.between(day_s, day_s + int(DAY_S) - 1))
        for table in (tables.meter_intervals, tables.line_intervals)
    }
    place = (literal(line).label("line"), literal(day_s).label("start_s"), literal(int(DAY_S)).label("length_s"))
    sums = select(*place, _METERS.registration, *(func.sum(_METERS[one.name]).label(one.name) for one in Count))
    meter_rows = [
        row._asdict()
        for row in connection.execute(sums.where(*in_day[tables.meter_intervals]).group_by(_METERS.registration))
    ]
    whole = LineInterval()
    for row in connection.execute(select(tables.line_intervals).where(*in_day[tables.line_intervals])):
        whole.add(line_interval(row))
    for table, rows in (
        (tables.meter_intervals, meter_rows),
        (tables.line_intervals, [_line_row(line, day_s, DAY_S, whole)]),
    ):
        connection.execute(table.delete().where(*in_day[table]))
        _insert(connection, table, rows)
    return True


def _drop_before(connection: Connection, line: int, before_s: float) -> None:
    for table, column in (
        (tables.meter_intervals, _METERS.start_s),
        (tables.line_intervals, _LINE.start_s),
        (tables.episodes, tables.episodes.c.until_s),
        (tables.registrations, tables.registrations.c.last_s),
        (tables.findings, tables.findings.c.until_s),
    ):
        connection.execute(table.delete().where(table.c.line == line, column < int(before_s)))
    connection.execute(
        tables.lines.update().where(_LINES.id == line, _LINES.first_s < before_s).values(first_s=before_s)
    )


def size_bytes(connection: Connection, line: int) -> int:
    size = 0
    for table in (tables.observations, tables.checkpoints):
        size += (
            connection.execute(select(func.sum(func.length(table.c.body) + 100)).where(table.c.line == line)).scalar()
            or 0
        )
    for table, row_bytes in _ROW_BYTES.items():
        size += row_bytes * connection.execute(select(func.count()).where(table.c.line == line)).scalar_one()
    return int(size)


def _prune(connection: Connection, line: int, retention: Retention, share_bytes: float, now_s: float) -> None:
    """Past its share of the size, a line loses observations first, then the hours of its days, and then its oldest days."""
    if not (times := replay.checkpoint_times(connection, line, -replay.BEGINNING_S)):
        return
    keep_s, settled_s = retention.observation_days * DAY_S, times[-1]
    # By arrival, so that a backlog which comes in any order has time to come whole.
    fresh = select(func.min(_STORED.slot_s)).where(
        _STORED.line == line, _STORED.arrived_s > now_s - keep_s, _STORED.slot_s >= times[0] - HOUR_S
    )
    fresh_s = connection.execute(fresh).scalar()
    if old := [at_s for at_s in times if at_s <= min(settled_s - keep_s, settled_s if fresh_s is None else fresh_s)]:
        _drop_observations(connection, line, old[-1])
    times = times[max(0, len(old) - 1) :]
    spare = [at_s for at_s in times[1:-_RECENT_CHECKPOINTS] if at_s % _CHECKPOINTS_EVERY_S]
    connection.execute(tables.checkpoints.delete().where(_CHECKPOINTS.line == line, _CHECKPOINTS.at_s.in_(spare)))
    kept_s = connection.execute(select(_LINES.kept_s).filter_by(id=line)).scalar_one()
    while _merge_day(connection, line, min(kept_s, settled_s - retention.hourly_days * DAY_S)):
        pass
    if kept_s > (oldest_s := (settled_s - retention.days * DAY_S) // DAY_S * DAY_S):
        _drop_before(connection, line, oldest_s)
    times = [at_s for at_s in times if at_s not in spare and at_s > kept_s]
    while size_bytes(connection, line) > share_bytes:
        if times:
            _drop_observations(connection, line, times.pop(0))
        elif not _merge_day(connection, line, settled_s - DAY_S):
            first_s = connection.execute(select(func.min(_LINE.start_s)).filter_by(line=line)).scalar()
            if first_s is None or first_s >= settled_s - HOUR_S:
                return
            _drop_before(connection, line, min(first_s + DAY_S, settled_s - HOUR_S))


def _is_due(line: Row[Any], now_s: float) -> bool:
    return bool(max(line.settled_s, line.first_s) < _end_of_finished_hours(line.last_s, now_s))


def lines_due(database: Database, now_s: float) -> list[int]:
    """Those that have a finished hour to store."""
    with database.transaction() as connection:
        return [line.id for line in connection.execute(select(tables.lines)) if _is_due(line, now_s)]


def keep_up(database: Database, line_id: int, retention: Retention, now_s: float, compacts: bool = True) -> None:
    """Several watchers may call it for one line: each waits for the line's lock, and then finds the work done."""
    with database.transaction(writes=True) as connection:
        line = connection.execute(select(tables.lines).filter_by(id=line_id).with_for_update()).one()
        if compacts:
            _compact(connection, line_id, line.last_s)
        if _is_due(line, now_s):
            _settle(connection, line, now_s)
            count = connection.execute(select(func.count()).select_from(tables.lines)).scalar_one()
            _prune(connection, line_id, retention, retention.max_bytes / count, now_s)
