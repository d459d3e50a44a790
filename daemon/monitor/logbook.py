"""Logs that take each record exactly once, through restarts and crashes.

LOG.resume, an SQLite file beside the first log, holds the ids that were written and each log's length at that moment.
The order is: write, sync, note that in it, and only then acknowledge. After a crash, whatever lies past the noted length
was never acknowledged, so it is cut off and comes again.
"""

import hashlib
import json
import os
import socket
import sqlite3
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from gridsniff.daemon.monitor.seen import MAX_SERIES, Seen
from gridsniff.daemon.records.exports import Export
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields

_FORMAT_VERSION = 1
_SCHEMA = f"""
PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS series (name TEXT UNIQUE NOT NULL, edges TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS open_logs (path TEXT PRIMARY KEY, inode INTEGER NOT NULL, bytes INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS filters (filter TEXT PRIMARY KEY);
PRAGMA user_version = {_FORMAT_VERSION};
COMMIT;
"""


class Logbook:
    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = [path.absolute() for path in paths]
        self._state_path = self._paths[0].with_name(self._paths[0].name + ".resume")
        self._stack = ExitStack()
        self._logs: list[Export] = []
        self._written = False
        self.seen = Seen()

    @property
    def client_id(self) -> str:
        """The same for the same log on the same machine, so that the broker finds its session."""
        place = os.fsencode(f"{socket.gethostname()} {self._state_path.resolve()}")
        return f"gridsniff-log-{hashlib.blake2s(place, digest_size=4).hexdigest()}"

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            try:
                self._db = sqlite3.connect(self._state_path, timeout=1)
                stack.callback(self._db.close)
                if self._db.execute("PRAGMA user_version").fetchone()[0] > _FORMAT_VERSION:
                    raise InputError(f"{self._state_path} is from a newer gridsniff; upgrade, or log elsewhere")
                self._db.executescript(_SCHEMA)
                self._resume()
            except sqlite3.Error as fault:
                busy = getattr(fault, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
                advice = "another watch writes this log; stop it" if busy else "check the folder, or delete that file"
                raise InputError(f"{self._state_path} cannot be used ({fault}); {advice}") from fault
            self._logs = [stack.enter_context(Export(path, text_for, append=True)) for path in self._paths]
            self._note()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: object, *rest: object) -> None:
        with self._stack:
            if kind is None:
                self.commit()
                with self._db:
                    self._db.execute("DELETE FROM open_logs")

    def _resume(self) -> None:
        for path, inode, size in self._db.execute("SELECT * FROM open_logs"):
            with suppress(FileNotFoundError):
                if (state := os.stat(path)).st_ino == inode and state.st_size > size:
                    os.truncate(path, size)
        rows = self._db.execute("SELECT * FROM series ORDER BY rowid")
        self.seen.series.update((name, json.loads(edges)) for name, edges in rows)
        self.seen.changed = set()

    def old_filters(self, present: Sequence[str]) -> list[str]:
        """Those that an earlier run left in the broker's session."""
        with self._db:
            self._db.executemany("INSERT OR IGNORE INTO filters VALUES (?)", zip(present))
        return [old for (old,) in self._db.execute("SELECT * FROM filters") if old not in present]

    def write(self, record: Fields) -> None:
        self._written = True
        for log in self._logs:
            log.write(record)

    def _note(self) -> None:
        lengths = [(str(path), *log.sync()) for path, log in zip(self._paths, self._logs, strict=True)]
        series, changed = self.seen.series, self.seen.changed or set()
        with self._db:
            self._db.execute("DELETE FROM open_logs")
            self._db.executemany("INSERT OR REPLACE INTO open_logs VALUES (?, ?, ?)", lengths)
            rows = [(name, json.dumps(series[name])) for name in changed if name in series]
            self._db.executemany("INSERT OR REPLACE INTO series VALUES (?, ?)", rows)
            if len(series) >= MAX_SERIES:
                surplus = "SELECT rowid FROM series ORDER BY rowid DESC LIMIT -1 OFFSET ?"
                self._db.execute(f"DELETE FROM series WHERE rowid IN ({surplus})", (MAX_SERIES,))
        changed.clear()

    def commit(self) -> None:
        """Once this returns, all that was written may be acknowledged."""
        if self._written:
            try:
                self._note()
                if [log for log in self._logs if log.reopen_if_moved()]:
                    self._note()
            except sqlite3.Error as fault:
                raise InputError(f"{self._state_path} cannot be written ({fault}); free some space") from fault
        self._written = False
