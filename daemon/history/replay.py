"""Gives a line's stored observations back in the order of their times, each once."""

from collections.abc import Iterable, Iterator
from operator import attrgetter

from sqlalchemy import Connection, func, select

from gridsniff.daemon.history import tables
from gridsniff.daemon.history.database import unpack
from gridsniff.daemon.signals.observation import Observation
from gridsniff.dsp.stream import Fields

BEGINNING_S = -1e18
_MOST_AT_ONCE = 64  # observations with one time, among which a repeat is looked for
_STORED, _CHECKPOINTS = tables.observations.c, tables.checkpoints.c


def in_order(bodies: Iterable[bytes]) -> Iterator[Observation]:
    rows = [row for body in bodies for row in unpack(body, list[Observation])]
    rows.sort(key=attrgetter("time_s"))
    time_s, at_once = None, list[Observation]()
    for row in rows:
        if row.time_s != time_s:
            time_s, at_once = row.time_s, [row]
        elif row in at_once:
            continue
        else:
            at_once = [*at_once[-_MOST_AT_ONCE:], row]
        yield row


def slots(connection: Connection, line: int, since_s: float, until_s: float = -BEGINNING_S) -> dict[float, int]:
    """How many observations each slot holds."""
    query = select(_STORED.slot_s, func.sum(_STORED["count"])).group_by(_STORED.slot_s).order_by(_STORED.slot_s)
    query = query.where(_STORED.line == line, _STORED.slot_s >= since_s, _STORED.slot_s < until_s)
    return {slot_s: int(count) for slot_s, count in connection.execute(query)}


def slot(connection: Connection, line: int, slot_s: float) -> Iterator[Observation]:
    query = select(_STORED.body).where(_STORED.line == line, _STORED.slot_s == slot_s).order_by(_STORED.id)
    return in_order(connection.execute(query).scalars().all())


def checkpoint_times(connection: Connection, line: int, settled_s: float) -> list[float]:
    """Those that no late record has outdated."""
    query = select(_CHECKPOINTS.at_s).where(_CHECKPOINTS.line == line, _CHECKPOINTS.at_s <= settled_s)
    return list(connection.execute(query.order_by(_CHECKPOINTS.at_s)).scalars())


def checkpoint(connection: Connection, line: int, at_s: float) -> Fields | None:
    body = connection.execute(select(_CHECKPOINTS.body).filter_by(line=line, at_s=at_s)).scalar()
    return None if body is None else unpack(body, Fields)
