"""Keeps a watcher's history: commits its records before they are acknowledged, and tidies in the time that is left."""

import fcntl
import hashlib
import os
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Self

from sqlalchemy import case, select

from gridsniff.daemon.history import reader, tables, upkeep
from gridsniff.daemon.history.database import Database, Unavailable
from gridsniff.daemon.history.model import DAY_S
from gridsniff.daemon.history.writer import Writer, upsert
from gridsniff.daemon.monitor import summaries
from gridsniff.daemon.monitor.fleet import MAX_NODES
from gridsniff.daemon.records.terminal import tell
from gridsniff.daemon.signals.checking import MALFORMED
from gridsniff.daemon.signals.observation import figure, text
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.timestamps import unix_time

DEFAULT_MB, TEMPORARY_MB = 10_000.0, 500.0
BEAT_S = 5.0
_RETRY_S = 2.0
_MOST_WAITING = 50_000  # observations
_TIDYING_SHARES = (0.7, 0.3, 0.05)  # of the time, at most: while idle, while keeping up, and while behind
_BEHIND = 500  # messages that waited
_SUMMARY_EVERY_S = 2.0  # at the soonest
_SAID_FOR_GOOD = ("authentication failed", "does not exist", "no password supplied", "pg_hba.conf", "permission denied")


@dataclass
class WatcherState:
    is_connected: bool = False
    connected_s: float | None = None  # when it last was
    link_error: str | None = None
    history_error: str | None = None


def _status(record: Fields) -> Fields:
    """The node's problems, sorted into its own and those of each source."""
    problems, by_source = [text(words, 500) for words in record["problems"][:50]], {}
    for source in record.get("sources", ())[:64]:
        name, scopes = text(source["name"], 128), (source.get("device") or {}).get("scopes", ())
        marks = (f"source {name}:", *(f"scope {text(scope['link'], 500)}:" for scope in scopes))
        by_source[name] = [words for words in problems if words.startswith(marks)]
    own = [words for words in problems if not any(words in some for some in by_source.values())]
    interval_s = max(
        (figure((source.get("metrics") or {}).get("interval_s"), 1e6) or 0 for source in record.get("sources", ())),
        default=0,
    )
    return {"problems": own, "sources": by_source, "interval_s": interval_s}


class Keeper:
    def __init__(self, place: str | None, max_mb: float | None) -> None:
        """With no `place`, the history is a temporary one."""
        self._stack, self._is_lasting = ExitStack(), place is not None
        self.database, self.state = self._stack.enter_context(Database(place, writes=True)), WatcherState()
        self._writer = Writer(self.database)
        self._retention = upkeep.Retention(1e6 * (max_mb or (DEFAULT_MB if place else TEMPORARY_MB)))
        self._nodes: dict[str, Fields | None] = {}  # changes that wait; None removes the node
        self._name = socket.gethostname()
        self._retry_s = self._beat_s = self._tidy_s = self._listed_s = 0.0
        self._due: list[int] = []

    def __enter__(self) -> Self:
        try:
            with self.database.transaction():
                pass
        except BaseException as fault:
            is_away = (
                isinstance(fault, Unavailable)
                and not self.database.path
                and not any(words in str(fault) for words in _SAID_FOR_GOOD)
            )
            if not is_away:
                self._stack.close()
                raise
            self._note(str(fault))
        return self

    def __exit__(self, *fault: object) -> None:
        with self._stack:
            if self._is_lasting and not self.state.history_error:
                self._beat_s = 0.0
                self.commit(False, "it was stopped")

    def claim_session(self, share: str) -> str | None:
        """An id that the broker knows again after a restart. Watchers that are alike, on one machine, each take the lowest free number."""
        if not self._is_lasting:
            return None
        place = self.database.path.resolve() if self.database.path else self.database.name
        mark = hashlib.blake2s(os.fsencode(f"{socket.gethostname()} {place} {share}"), digest_size=4).hexdigest()
        for number in count():
            path = Path(tempfile.gettempdir(), f"gridsniff-{os.getuid()}-{mark}-{number}.lock")
            self._stack.callback(os.close, descriptor := os.open(path, os.O_CREAT | os.O_RDONLY | os.O_NOFOLLOW, 0o600))
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
        self._name = f"{socket.gethostname()} ({mark}{number})"
        return f"gridsniff-h-{mark}{number}"

    @property
    def has_room(self) -> bool:
        return self._writer.waiting < _MOST_WAITING

    def _change(self, node: str, **columns: object) -> None:
        if (name := text(node, 128)) in self._nodes or len(self._nodes) < MAX_NODES:
            self._nodes[name] = (self._nodes.get(name) or {}) | columns

    def take(self, record: Fields, is_new: bool) -> None:
        """A repeat is taken too: the history counts it once, and may have missed its first coming."""
        if record["kind"] != "status":
            self._writer.add(record)
            return
        with suppress(*MALFORMED):
            self._change(record["node"], status=_status(record), heard_s=unix_time(record.get("time")))

    def set_availability(self, node: str, availability: str | None) -> None:
        if availability:
            self._change(node, availability=availability)
        else:
            self._nodes[text(node, 128)] = None

    def _note(self, error: str | None) -> None:
        if (error is None) != (self.state.history_error is None):
            tell(f"{error}; records wait at the broker" if error else f"{self.database.name} works again")
        self.state.history_error = error
        self._retry_s = time.monotonic() + _RETRY_S if error else 0.0

    @contextmanager
    def _sparing(self) -> Iterator[None]:
        try:
            yield
        except Unavailable as fault:
            self._note(str(fault))

    def _write_state(self) -> None:
        state, now_s, columns = self.state, time.time(), tables.nodes.c
        with self.database.transaction(writes=True) as connection:
            insert = upsert(connection, tables.nodes)
            for name, changes in sorted(self._nodes.items()):
                if changes is None:
                    connection.execute(tables.nodes.delete().filter_by(name=name))
                    continue
                later = {
                    "heard_s": case(
                        (columns.heard_s > insert.excluded.heard_s, columns.heard_s), else_=insert.excluded.heard_s
                    )
                }
                update = {key: later.get(key, insert.excluded[key]) for key in changes}
                connection.execute(
                    insert.on_conflict_do_update(index_elements=["name"], set_=update), {"name": name, **changes}
                )
            row = {
                "beat_s": now_s,
                "connected_s": state.connected_s,
                "error": None if state.is_connected else state.link_error or "connecting",
            }
            connection.execute(
                upsert(connection, tables.watchers)
                .values(name=self._name, **row)
                .on_conflict_do_update(index_elements=["name"], set_=row)
            )
            connection.execute(tables.watchers.delete().where(tables.watchers.c.beat_s < now_s - DAY_S))
        self._nodes.clear()

    def commit(self, is_connected: bool, link_error: str | None) -> bool:
        """Returns whether all that was taken is on the disk, and so may be acknowledged."""
        state, now_s = self.state, time.monotonic()
        has_changed = is_connected != state.is_connected
        state.is_connected, state.link_error = is_connected, link_error
        state.connected_s = time.time() if is_connected else state.connected_s
        if now_s < self._retry_s:
            return False
        with self._sparing():
            self._writer.commit()
            if has_changed or state.history_error or now_s - self._beat_s > (0.5 if self._nodes else BEAT_S):
                self._write_state()
                self._beat_s = now_s
            self._note(None)
        return state.history_error is None

    def _list_due(self) -> None:
        """The lines with news, the one whose summary is oldest last."""
        lines, made = tables.lines.c, tables.summaries.c
        with self.database.transaction() as connection:
            query = select(lines.id, lines.last_s, made.last_s, made.made_s).outerjoin(
                tables.summaries, made.line == lines.id
            )
            rows = connection.execute(query).all()
        behind = set(upkeep.lines_due(self.database, time.time())) | self._writer.take_touched()
        due = [
            (made_s or 0.0, line)
            for line, last_s, summarised_s, made_s in rows
            if last_s != summarised_s or line in behind
        ]
        self._due = [line for _, line in sorted(due, reverse=True)]

    def tidy(self, waited: int) -> None:
        """Settles and summarises some lines, if it is time. Records that come meanwhile wait in the queue."""
        if (start_s := time.monotonic()) < self._tidy_s or self.state.history_error:
            return
        with self._sparing():
            if not self._due and start_s - self._listed_s > _SUMMARY_EVERY_S:
                self._listed_s = start_s
                self._list_due()
            while self._due and time.monotonic() - start_s < (0.05 if waited else 0.25):
                line_id = self._due.pop()
                upkeep.keep_up(self.database, line_id, self._retention, time.time())
                with self.database.transaction() as connection:
                    (line,) = reader.lines(connection, id=line_id)
                summaries.refresh(self.database, line, time.time())
        self._tidy_s = start_s + (time.monotonic() - start_s) / _TIDYING_SHARES[(waited > 0) + (waited >= _BEHIND)]
