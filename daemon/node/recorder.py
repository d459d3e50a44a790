"""Keeps the node's own history, in a thread, so that a slow card never delays the service.

An SD card wears by the number of writes, so records gather in memory for up to a minute. A power cut loses those from the
history, though not from the spool.
"""

import json
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from gridsniff.daemon.history.model import FILE_NAME
from gridsniff.daemon.node.config import HistorySettings
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields

if TYPE_CHECKING:
    from gridsniff.daemon.history.database import Database
    from gridsniff.daemon.history.writer import Writer

_SOONEST_S, _LATEST_S = 1.0, 60.0
_EARLY_BYTES = 1 << 20  # of records that wait; then they are made into observations, which are smaller
_MOST_WAITING = 20_000  # observations, while the disk takes nothing
_MOST_BYTES = 8 << 20
_CLOSING_S = 5.0
_SUFFIXES = ("", "-wal", "-shm")


def commit_every_s(uptime_s: float) -> float:
    """Often at first, for an engineer who has just started the node and wants a report."""
    return min(_LATEST_S, max(_SOONEST_S, uptime_s / 10))


class Recorder:
    def __init__(self, folder: Path, settings: HistorySettings) -> None:
        self._path, self.settings = folder / FILE_NAME, settings
        self._records, self._added_bytes, self._taken_bytes = deque[bytes](), 0, 0
        self._news, self._is_stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._opened: tuple[Database, Writer] | None = None
        self._error: str | None = None

    def start(self) -> None:
        self._thread.start()

    def add(self, record: bytes) -> None:
        if self.settings.max_mb and (waiting_bytes := self._added_bytes - self._taken_bytes) < _MOST_BYTES:
            self._records.append(record)
            self._added_bytes += len(record)
            if waiting_bytes > _EARLY_BYTES:
                self._news.set()

    def describe(self) -> Fields:
        size = 0
        for suffix in _SUFFIXES:
            with suppress(OSError):
                size += Path(f"{self._path}{suffix}").stat().st_size
        return {
            "folder": str(self._path.parent),
            "bytes": size,
            "max_bytes": round(self.settings.max_mb * 1e6),
            "error": self._error,
        }

    def _close(self) -> None:
        if self._opened:
            self._opened[0].close()
        self._opened = None

    def _set_aside(self) -> None:
        """Only the last damaged file is kept."""
        self._close()
        for suffix in _SUFFIXES:
            with suppress(FileNotFoundError):
                Path(f"{self._path}{suffix}").replace(f"{self._path}.damaged{suffix}")

    def _write(self, is_due: bool) -> None:
        from gridsniff.daemon.history import upkeep
        from gridsniff.daemon.history.database import Database, Unavailable
        from gridsniff.daemon.history.writer import Writer

        self._opened = self._opened or (database := Database(self._path, writes=True), Writer(database))
        database, writer = self._opened
        while self._records:
            self._taken_bytes += len(record := self._records.popleft())
            if writer.waiting < _MOST_WAITING:
                writer.add(json.loads(record))
        if not is_due and writer.waiting < _MOST_WAITING / 4:
            return
        try:
            writer.commit()
            days = self.settings.days
            retention = upkeep.Retention(self.settings.max_mb * 1e6, min(1.0, days), min(31.0, days), days)
            for line in () if self._is_stopping else upkeep.lines_due(database, time.time()):
                upkeep.keep_up(database, line, retention, time.time(), compacts=False)
            self._error = None
        except Unavailable as fault:
            if fault.is_damaged:
                self._set_aside()
            raise

    def _run(self) -> None:
        started_s = committed_s = time.monotonic()
        while True:
            due_s = committed_s + commit_every_s(committed_s - started_s)
            self._news.wait(due_s - time.monotonic())
            self._news.clear()
            is_last = self._is_stopping
            committed_s = time.monotonic() if (is_due := is_last or time.monotonic() >= due_s) else committed_s
            try:
                if self.settings.max_mb:
                    self._write(is_due)
            except (InputError, OSError) as fault:
                self._error = f"the history is not being kept: {fault}"
            if is_last:
                self._close()
                return

    def close(self) -> None:
        self._is_stopping = True
        self._news.set()
        if self._thread.is_alive():
            self._thread.join(_CLOSING_S)
