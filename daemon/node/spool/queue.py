"""The spool as the service sees it: a queue whose newest part is in memory and whose older part is on disk.

A record that the broker acknowledges within a second never touches the SD card. No fault of the disk reaches the caller.
"""

import sqlite3
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

from gridsniff.daemon.node.spool import salvage
from gridsniff.daemon.node.spool.entry import Entry, unpack
from gridsniff.daemon.node.spool.store import FILE_NAME, Store, is_damage
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields

WRITE_AFTER_S = 1.0
MEMORY_BYTES = 16 << 20  # while the disk takes nothing
LOSSES = ("dropped_full", "dropped_no_disk", "dropped_damaged", "dropped_rejected")
_RETRY_DISK_S = 5.0
_ENTRY_OVERHEAD = 200


class Spool:
    def __init__(self, folder: Path, max_bytes: int, report: Callable[[str, Fields], None]) -> None:
        self._path, self._max_bytes, self._report = folder / FILE_NAME, max_bytes, report
        self._store: Store | None = None
        self._memory: deque[Entry] = deque()
        self._arrivals_s: deque[float] = deque()
        self._in_flight: deque[Entry] = deque()
        self._memory_bytes = self._on_disk = 0
        self._last = self._disk_last = self._taken = self._done = self._deleted = 0  # sequence numbers
        self._next_write_s = 0.0
        self._counters: Counter[str] = Counter()
        self._saved: Counter[str] = Counter()
        self.error: str | None = None

    @property
    def waiting(self) -> int:
        return self._on_disk + len(self._memory)

    @property
    def dropped(self) -> int:
        return sum(self._counters[name] for name in LOSSES)

    def describe(self) -> Fields:
        size = 0
        for suffix in ("", "-wal"):
            with suppress(OSError):
                size += Path(f"{self._path}{suffix}").stat().st_size
        return {
            "waiting": self.waiting,
            "in_memory": len(self._memory),
            "bytes": size,
            "max_bytes": self._max_bytes,
            "dropped": self.dropped,
            "dropped_by_cause": {name.removeprefix("dropped_"): self._counters[name] for name in LOSSES},
            "error": self.error,
        }

    def set_cap(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        with self._guarded():
            if self._store and self._store.writable:
                self._store.set_cap(max_bytes)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            try:
                yield
            except (sqlite3.Error, UnicodeError) as fault:
                if not is_damage(fault):
                    raise
                self._recover(str(fault))
        except (sqlite3.Error, OSError, InputError) as fault:
            before, self.error = self.error, f"the spool cannot be written ({fault}); records wait in memory"
            if not before:
                self._report("spool_failed", {"error": self.error})

    def _adopt(self, store: Store) -> None:
        """Take up what a file holds. It is older than anything in memory."""
        try:
            saved, last = Counter(store.counters()), store.span()[1]
            deleted, _ = saved.pop("done", 0), saved.pop("last", 0)  # positions, not counts
            done = max(deleted, self._done if self._disk_last else 0)
            on_disk = store.count(after=done)
        except BaseException:
            store.close()
            raise
        if self._store:
            self._store.close()
        self._counters, self._saved = saved + (self._counters - self._saved), saved
        self._store, self._on_disk, self._disk_last, self._done, self._deleted = (
            store,
            on_disk,
            last,
            done,
            deleted,
        )
        self._last = max(last, done)
        for entry in self._memory:
            self._last = entry.sequence = self._last + 1
        self.rewind()

    def open(self) -> None:
        with self._guarded():
            self._adopt(Store(self._path, self._max_bytes))
        if self._store is None:
            with suppress(sqlite3.Error, InputError, UnicodeError):
                self._adopt(Store.for_reading(self._path))

    def _recover(self, error: str) -> None:
        store, self._store, expected, self._on_disk = self._store, None, self._on_disk, 0
        try:
            wreck = salvage.set_aside(self._path)
        finally:
            if store:
                store.close()
        counters = {**salvage.read_counters(wreck), **self._saved}
        done = counters["done"] = max(counters.get("done", 0), self._done if self._disk_last else 0)
        fresh = Store(self._path, self._max_bytes)
        fresh.commit(salvage.survivors(wreck, done), done, counters)
        self._adopt(fresh)
        first, last = fresh.span()
        last = last and max(last, counters.get("last", 0))
        lost = max(0, (expected or (last - first + 1 if last else 0)) - self._on_disk)
        self._counters["dropped_damaged"] += lost
        self._report("spool_damaged", {"error": error, "saved": self._on_disk, "lost": lost, "set_aside": str(wreck)})

    def append(self, topic: str, payload: bytes, now_s: float) -> None:
        self._last += 1
        self._memory.append(Entry(self._last, topic, payload))
        self._arrivals_s.append(now_s)
        self._memory_bytes += len(payload) + _ENTRY_OVERHEAD
        if self._memory_bytes > MEMORY_BYTES and not self.error:
            self._write()
        while self._memory_bytes > MEMORY_BYTES:
            self._pop_oldest()
            self._counters["dropped_no_disk"] += 1

    def _pop_oldest(self) -> None:
        self._memory_bytes -= len(self._memory.popleft().payload) + _ENTRY_OVERHEAD
        self._arrivals_s.popleft()

    def _take_stored(self, store: Store, count: int) -> list[Entry]:
        rows = list(store.rows(self._taken, count))
        if not rows:
            self._taken = self._disk_last
        entries = [entry for sequence, packed in rows if (entry := unpack(packed)) and entry.sequence == sequence]
        if len(entries) < len(rows):
            raise sqlite3.DatabaseError("an entry fails its check")
        return entries

    def take(self, count: int) -> list[Entry]:
        """The next entries to send."""
        taken: list[Entry] = []
        if count > 0 and self._store and self._taken < self._disk_last:
            with self._guarded():
                taken = self._take_stored(self._store, count)
        elif count > 0 and self._memory:
            skip = max(0, self._taken + 1 - self._memory[0].sequence)
            taken = list(islice(self._memory, skip, skip + count))
        if taken:
            self._taken = taken[-1].sequence
            self._in_flight.extend(taken)
        return taken

    def rewind(self) -> None:
        """Whatever was taken and not acknowledged is to be taken again."""
        self._in_flight.clear()
        self._taken = self._done

    def acknowledge(self, entry: Entry, rejected: bool = False) -> None:
        self._counters["dropped_rejected"] += rejected
        entry.acknowledged = True
        while self._in_flight and self._in_flight[0].acknowledged:
            sequence = self._in_flight.popleft().sequence
            if self._memory and self._memory[0].sequence == sequence:
                self._pop_oldest()
            elif self._done < sequence <= self._disk_last:
                self._on_disk -= 1
            self._done = max(self._done, sequence)

    def _write(self) -> None:
        if not self._store or not self._store.writable:
            self.open()
        store = self._store
        if not store or not store.writable:
            return
        with self._guarded():
            last = self._memory[-1].sequence if self._memory else self._disk_last
            dropped = store.commit(self._memory, self._done, {**self._counters, "done": self._done, "last": last})
            self._counters["dropped_full"] += dropped
            self._on_disk += len(self._memory) - dropped
            self._disk_last = last
            self._saved, self._deleted = self._counters.copy(), self._done
            while self._memory:
                self._pop_oldest()
            if dropped:
                self._done = max(self._done, (store.span()[0] or self._disk_last + 1) - 1)
            if self.error:
                self.error = None
                self._report("spool_recovered", {})

    def tick(self, now_s: float) -> None:
        """Call at least four times a second."""
        overdue = bool(self._arrivals_s) and now_s - self._arrivals_s[0] >= WRITE_AFTER_S
        untidy = self._deleted < min(self._done, self._disk_last) or self._counters != self._saved
        if now_s >= self._next_write_s and (overdue or untidy or self.error):
            self._write()
            self._next_write_s = now_s + (_RETRY_DISK_S if self.error else WRITE_AFTER_S)

    def close(self) -> int:
        """Returns how many records could not be saved."""
        self._write()
        if self._store:
            self._store.close()
        return len(self._memory)
