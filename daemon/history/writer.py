"""Takes records into a history. Nothing is counted yet, so the order in which they come does not matter."""

import math
import time
from collections import Counter, defaultdict
from typing import TYPE_CHECKING

from sqlalchemy import BindParameter, Connection, Table, Update, bindparam, case, select
from sqlalchemy.dialects import sqlite

from gridsniff.daemon.history import tables
from gridsniff.daemon.history.database import Database, pack
from gridsniff.daemon.signals.checking import MALFORMED
from gridsniff.daemon.signals.observation import Observation, figure, text
from gridsniff.daemon.signals.observing import observations
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.timestamps import unix_time

if TYPE_CHECKING:
    from sqlalchemy.dialects import postgresql

SLOT_S = 300.0
_NEVER = -1e18
_IDENTITIES_EVERY_S, _MOST_LINES = 6 * 3600.0, 20_000
_LINES = tables.lines.c

LineKey = tuple[str, str, str]  # node, source, signal
Batch = dict[LineKey, list[Observation]]


def upsert(connection: Connection, table: Table) -> "postgresql.Insert | sqlite.Insert":
    if connection.dialect.name == "sqlite":
        return sqlite.insert(table)
    from sqlalchemy.dialects import postgresql  # 3 MB, which a sniffer never needs

    return postgresql.insert(table)


def _widen_statement() -> Update:
    first_s: BindParameter[float] = bindparam("low")
    last_s: BindParameter[float] = bindparam("high")
    return (
        tables.lines.update()
        .where(_LINES.id == bindparam("line"))
        .values(
            first_s=case((_LINES.first_s > first_s, first_s), else_=_LINES.first_s),
            last_s=case((_LINES.last_s < last_s, last_s), else_=_LINES.last_s),
            settled_s=case(
                (_LINES.settled_s <= first_s, _LINES.settled_s), (_LINES.kept_s > first_s, _LINES.kept_s), else_=first_s
            ),
        )
    )


class Writer:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._pending: Batch = defaultdict(list)
        self._line_ids: dict[LineKey, int] = {}
        self._identities_s: BoundedDict[LineKey, list[float]] = BoundedDict(_MOST_LINES)
        self._touched: set[int] = set()
        self._widen = _widen_statement()
        self.waiting = 0  # observations that are not committed yet
        self.counts: Counter[str] = Counter()

    def _wants_identities(self, key: LineKey, time_s: float) -> bool:
        """A topology comes every minute and seldom has news. It can only name meters that have been heard by then."""
        first_s, taken_s = self._identities_s.setdefault(key, [time_s, -math.inf])
        if 0 <= time_s - taken_s <= min(_IDENTITIES_EVERY_S, taken_s - first_s):
            return False
        self._identities_s[key] = [first_s, time_s]
        return True

    def add(self, record: Fields, key: LineKey | None = None, time_s: float | None = None) -> None:
        """The line and the time are the record's own, unless they are given."""
        try:
            key = key or (text(record["node"], 128), text(record["source"], 128), text(record["signal"]))
            time_s = unix_time(record.get("time")) if time_s is None else time_s
            time_s = figure(record.get("offset_s"), 1e7) if time_s is None else time_s
            if time_s is None or (record["kind"] == "topology" and not self._wants_identities(key, time_s)):
                return
            found = observations(record, time_s)
        except MALFORMED:
            self.counts["skipped"] += 1
            return
        self._pending[key] += found
        self.waiting += len(found)

    def _line_id(self, connection: Connection, key: LineKey, time_s: float) -> int:
        named = dict(zip(("node", "source", "signal"), key, strict=True))
        query = select(_LINES.id).filter_by(**named)
        if (found := connection.execute(query).scalar()) is None:
            row = named | {"first_s": time_s, "last_s": time_s, "settled_s": _NEVER, "kept_s": _NEVER}
            connection.execute(upsert(connection, tables.lines).values(row).on_conflict_do_nothing())
            found = connection.execute(query).scalar_one()
        return int(found)

    def _store(self, batch: Batch) -> None:
        if not (batch := {key: found for key, found in batch.items() if found}):
            return
        if new := sorted(batch.keys() - self._line_ids.keys()):
            with self._database.transaction(writes=True) as connection:
                ids = {key: self._line_id(connection, key, batch[key][0].time_s) for key in new}
            self._line_ids |= ids
        rows, spans, now_s = [], [], time.time()
        for key, found in batch.items():
            line, slots = self._line_ids[key], defaultdict[float, list[Observation]](list)
            for seen in found:
                slots[seen.time_s // SLOT_S * SLOT_S].append(seen)
            rows += [
                {"line": line, "slot_s": slot_s, "arrived_s": now_s, "count": len(some), "body": pack(some)}
                for slot_s, some in slots.items()
            ]
            times = [seen.time_s for seen in found]
            spans.append({"line": line, "low": min(times), "high": max(times)})
        with self._database.transaction(writes=True) as connection:
            # This locks each line against its upkeep; all watchers take the locks in one order.
            connection.execute(self._widen, sorted(spans, key=lambda span: span["line"]))
            connection.execute(tables.observations.insert(), rows)
        self._touched.update(self._line_ids[key] for key in batch)

    def take_touched(self) -> set[int]:
        """The lines that have been written to since the last call."""
        touched, self._touched = self._touched, set()
        return touched

    def commit(self) -> None:
        """Once this returns, all that was added is on the disk. If it raises, all of it still waits."""
        self._store(self._pending)
        self._pending, self.waiting = defaultdict(list), 0
