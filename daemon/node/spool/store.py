"""The spool's SQLite file."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from gridsniff.daemon.node.spool.entry import Entry
from gridsniff.dsp.errors import InputError

FILE_NAME = "spool.db"
FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE queue (sequence INTEGER PRIMARY KEY, entry BLOB NOT NULL);
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_PAGE_BYTES = 4096
_FRAMES_TOPIC_END = b"/frames\n"
# An entry's topic starts at its 21st byte, and ends in a newline, which JSON never holds.
_OLDEST_FRAMES = (
    "SELECT sequence FROM queue WHERE sequence > ? AND instr(substr(entry, "
    f"21), x'{_FRAMES_TOPIC_END.hex()}') ORDER BY 1 LIMIT 16"
)


def is_damage(fault: Exception) -> bool:
    """As against a disk that is full, read-only or busy."""
    code = getattr(fault, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)


class Store:
    def __init__(self, path: Path, max_bytes: int = 0, mode: str = "mode=rwc") -> None:
        self.writable = mode == "mode=rwc"
        self._no_frames_through = self.used_bytes = self._max_pages = 0
        self._db = sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", timeout=0.5, uri=True)
        try:
            if not self.writable:
                self._db.execute("PRAGMA writable_schema = ON")  # SQLite then reads a file that was cut short
            version = self._value("PRAGMA user_version")
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format {version}, from a newer gridsniff; upgrade, or move it away")
            if self.writable:
                self._prepare(version)
                self.set_cap(max_bytes)
        except BaseException:
            self._db.close()
            raise

    @classmethod
    def for_reading(cls, path: Path) -> "Store":
        try:
            return cls(path, mode="mode=ro")
        except sqlite3.OperationalError:  # the write-ahead log's index cannot be made on a read-only disk
            return cls(path, mode="immutable=1")

    def _prepare(self, version: int) -> None:
        if not version:
            self._db.executescript(f"PRAGMA page_size = {_PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL")
        self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST")
        if not version:
            self._db.executescript(_SCHEMA)

    def set_cap(self, max_bytes: int) -> None:
        log_bytes = min(max_bytes // 8, 4 << 20)
        self._max_pages = max(8, (max_bytes - log_bytes) // _PAGE_BYTES)
        self._db.execute(f"PRAGMA wal_autocheckpoint = {max(1, log_bytes // _PAGE_BYTES)}")
        self._db.execute(f"PRAGMA journal_size_limit = {log_bytes}")

    @property
    def free_bytes(self) -> int:
        return max(0, self._max_pages * _PAGE_BYTES - self.used_bytes)

    def _value(self, query: str, *arguments: int) -> int:
        return int(self._db.execute(query, arguments).fetchone()[0] or 0)

    def counters(self) -> dict[str, int]:
        return {
            str(name): value for name, value in self._db.execute("SELECT * FROM counters") if isinstance(value, int)
        }

    def span(self) -> tuple[int, int]:
        """The first and the last sequence number; zeros if there is none."""
        return self._value("SELECT min(sequence) FROM queue"), self._value("SELECT max(sequence) FROM queue")

    def count(self, after: int = 0, through: int = 1 << 62) -> int:
        return self._value("SELECT count(*) FROM queue WHERE sequence > ? AND sequence <= ?", after, through)

    def rows(self, after: int = 0, limit: int = -1) -> Iterator[tuple[int, object]]:
        with closing(self._db.cursor()) as cursor:
            yield from cursor.execute("SELECT * FROM queue WHERE sequence > ? ORDER BY 1 LIMIT ?", (after, limit))

    def _used_pages(self) -> int:
        return self._value("PRAGMA page_count") - self._value("PRAGMA freelist_count")

    def commit(self, new: Iterable[Entry], done: Iterable[int], counters: dict[str, int]) -> list[int]:
        """One transaction: add, delete, and drop some to fit the cap. Returns the sequence numbers of those."""
        dropped, new = list[int](), list(new)
        no_frames_through = min(self._no_frames_through, min((entry.sequence - 1 for entry in new), default=1 << 62))
        with self._db:
            self._db.executemany("INSERT OR IGNORE INTO queue VALUES (?, ?)", ((e.sequence, e.pack()) for e in new))
            self._db.executemany("DELETE FROM queue WHERE sequence = ?", ((sequence,) for sequence in done))
            while self._used_pages() > self._max_pages and self.span()[0]:
                # The oldest frames go first: events and metrics are few, and say more of what happened.
                frames = self._db.execute(_OLDEST_FRAMES, (no_frames_through,)).fetchall()
                no_frames_through = frames[-1][0] if frames else self.span()[1]
                chosen = frames or self._db.execute("SELECT sequence FROM queue ORDER BY 1 LIMIT 16").fetchall()
                self._db.executemany("DELETE FROM queue WHERE sequence = ?", chosen)
                dropped += [sequence for (sequence,) in chosen]
            # Salvage would otherwise bring back deleted entries, whose bytes stay in the file.
            first = self.span()[0]
            marks = {"done": first - 1 if first else counters.get("last", 0)}
            marks["waiting"] = counters.get("waiting", 0) - len(dropped)
            marks["dropped_full"] = counters.get("dropped_full", 0) + len(dropped)
            changed = (counters | marks).items() - self.counters().items()
            self._db.executemany("INSERT OR REPLACE INTO counters VALUES (?, ?)", changed)
        self._no_frames_through, self.used_bytes = no_frames_through, self._used_pages() * _PAGE_BYTES
        if self._value("PRAGMA freelist_count") > 256:
            self._db.executescript("PRAGMA incremental_vacuum(1024)")
        return dropped

    def discard(self) -> int:
        """Deletes every entry, and returns how many there were."""
        counters = self.counters()
        counters["last"] = max(counters.get("last", 0), self.span()[1])
        with self._db:
            count = self._db.execute("DELETE FROM queue WHERE 1").rowcount
            counters |= {"dropped_discarded": counters.get("dropped_discarded", 0) + count, "waiting": 0}
            self.commit((), (), counters)
        self._db.executescript("PRAGMA incremental_vacuum")
        return count

    def close(self) -> None:
        self._db.close()
