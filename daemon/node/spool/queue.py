"""The spool as the service sees it: a queue whose newest part is in memory and whose older part is on disk.

A record that the broker acknowledges within a second never touches the SD card. Entries leave in any order, so one that
cannot be sent holds up no other. No fault of the disk reaches the caller.
"""

import sqlite3
from collections import Counter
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
LOSSES = ("dropped_full", "dropped_no_disk", "dropped_damaged", "dropped_rejected", "dropped_discarded")
_RETRY_DISK_S = 5.0
_ENTRY_OVERHEAD = 200
_SALVAGED_AT_ONCE = 2000
_RATE_OVER_S, _ON_DISK = 3600.0, 1.2  # the second is for framing, and for the pages' unused ends


class Spool:
    def __init__(self, folder: Path, max_bytes: int, report: Callable[[str, Fields], None]) -> None:
        self._path, self._max_bytes, self._report = folder / FILE_NAME, max_bytes, report
        self._store: Store | None = None
        self._memory: dict[int, tuple[Entry, float]] = {}  # by sequence number, with the time of its arrival
        self._out: dict[int, Entry] = {}  # taken, and not yet acknowledged or released
        self._done: set[int] = set()  # acknowledged, and still on disk
        self._memory_bytes = self._on_disk = 0
        self._last = self._disk_first = self._disk_last = self._taken = 0  # sequence numbers
        self._next_write_s = self._rate_bytes = 0.0
        self._rate_since_s: float | None = None
        self._counters: Counter[str] = Counter()
        self._saved: Counter[str] = Counter()
        self._salvage: salvage.Salvage | None = None
        self.error: str | None = None

    @property
    def waiting(self) -> int:
        return self._on_disk + len(self._memory)

    @property
    def dropped(self) -> int:
        return sum(self._counters[name] for name in LOSSES)

    @property
    def is_salvaging(self) -> bool:
        return self._salvage is not None and not self.error

    @property
    def has_untaken(self) -> bool:
        return bool(self.waiting and self._taken < self._last)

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
            "salvaging": self._salvage is not None,
            "error": self.error,
        }

    def room_h(self, now_s: float) -> float | None:
        """How long the broker could be away before anything is dropped, at the recent rate of records."""
        if self._rate_since_s is None or now_s - self._rate_since_s < 1 or not (self._store and self._store.writable):
            return None
        return round(self._store.free_bytes / (self._rate_bytes / (now_s - self._rate_since_s)) / 3600, 2)

    def _note_rate(self, size: int, now_s: float) -> None:
        self._rate_since_s = now_s if self._rate_since_s is None else self._rate_since_s
        if now_s - self._rate_since_s > _RATE_OVER_S:
            self._rate_since_s, self._rate_bytes = (self._rate_since_s + now_s) / 2, self._rate_bytes / 2
        self._rate_bytes += size * _ON_DISK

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
                self._start_afresh(str(fault))
        except (sqlite3.Error, OSError, InputError) as fault:
            before, self.error = self.error, f"the spool cannot be written ({fault}); records wait in memory"
            if not before:
                self._report("spool_failed", {"error": self.error})

    def _adopt(self, store: Store) -> None:
        """Take up what a file holds. It is older than anything in memory."""
        try:
            counters, (first, last), on_disk = store.counters(), store.span(), store.count()
        except BaseException:
            store.close()
            raise
        if self._store:
            self._store.close()
        saved = Counter({name: counters.get(name, 0) for name in LOSSES})
        self._counters, self._saved = saved + (self._counters - self._saved), saved
        self._store, self._disk_first, self._disk_last = store, first, last
        self._on_disk = on_disk - sum(first <= sequence <= last for sequence in self._done)
        self._last, self._taken = max(last, counters.get("last", 0), counters.get("done", 0)), 0
        if store.writable and salvage.wrecks(self._path):
            # The wreck's numbers are not known yet, so new entries start far above any that it can hold.
            boundary = counters.get("salvage_below") or salvage.next_boundary(self._path, self._last)
            self._salvage = self._salvage or salvage.Salvage(self._path)
            self._salvage.start(boundary)
            self._last = max(self._last, boundary)
        for entry, _ in self._memory.values():
            self._last = entry.sequence = self._last + 1
        self._memory = {entry.sequence: (entry, arrival_s) for entry, arrival_s in self._memory.values()}
        self._out = {entry.sequence: entry for entry in self._out.values()}

    def open(self) -> None:
        with self._guarded():
            self._adopt(Store(self._path, self._max_bytes))
        if self._store is None:
            with suppress(sqlite3.Error, InputError, UnicodeError):
                self._adopt(Store.for_reading(self._path))

    def _start_afresh(self, error: str) -> None:
        store, self._store, last = self._store, None, self._last
        self._salvage = salvage.Salvage(self._path, error, self._on_disk if store and not self._salvage else None)
        self._on_disk, self._saved = 0, Counter()
        try:
            salvage.set_aside(self._path)
        finally:
            if store:
                store.close()
        (fresh := Store(self._path, self._max_bytes)).commit((), (), {"last": last})
        self._adopt(fresh)

    def _salvage_some(self, store: Store, rescue: salvage.Salvage) -> None:
        if found := list(islice(rescue.survivors, _SALVAGED_AT_ONCE)):
            rescue.overflowed += self._commit(
                store, [entry for entry in found if entry.sequence not in self._done], set()
            )
            return
        self._commit(store, [], self._done)
        saved = store.count(through=rescue.boundary)
        self._counters |= Counter({name: rescue.counters[name] for name in LOSSES})
        self._counters["dropped_damaged"] += (lost := rescue.lost(saved)) or 0
        self._salvage, self._done, self._taken, self._on_disk = None, set(), 0, store.count()
        kept = rescue.finish()
        self._commit(store, [], set())
        self._report("spool_damaged", {"error": rescue.error, "saved": saved, "lost": lost, "set_aside": str(kept)})

    def append(self, topic: str, payload: bytes, now_s: float) -> None:
        self._last += 1
        self._note_rate(len(topic) + len(payload), now_s)
        self._memory[self._last] = Entry(self._last, topic, payload), now_s
        self._memory_bytes += len(payload) + _ENTRY_OVERHEAD
        if self._memory_bytes > MEMORY_BYTES and not self.error:
            self._write()
        while self._memory_bytes > MEMORY_BYTES:
            self._forget(next(iter(self._memory)))
            self._counters["dropped_no_disk"] += 1

    def _forget(self, sequence: int) -> None:
        self._memory_bytes -= len(self._memory.pop(sequence)[0].payload) + _ENTRY_OVERHEAD

    def _read(self, store: Store, count: int) -> list[Entry]:
        rows = list(store.rows(self._taken, count))
        if not rows:
            self._taken = self._disk_last
        entries = [entry for sequence, packed in rows if (entry := unpack(packed)) and entry.sequence == sequence]
        if len(entries) < len(rows):
            raise sqlite3.DatabaseError("an entry fails its check")
        return entries

    def take(self, count: int) -> list[Entry]:
        """The next entries to send. While a wreck is salvaged there are none, so that the order is kept."""
        taken: list[Entry] = []
        while len(taken) < count and self.has_untaken and not self.is_salvaging:
            found, before = list[Entry](), self._taken
            if self._store and self._taken < self._disk_last:
                with self._guarded():
                    found = self._read(self._store, count - len(taken))
            else:
                later = (entry for entry, _ in self._memory.values() if entry.sequence > self._taken)
                if not (found := list(islice(later, count - len(taken)))):
                    self._taken = self._last
            self._taken = found[-1].sequence if found else self._taken
            fresh = [entry for entry in found if entry.sequence not in self._out and entry.sequence not in self._done]
            self._out.update((entry.sequence, entry) for entry in fresh)
            taken += fresh
            if self._taken <= before:  # the disk failed
                break
        return taken

    def release(self, entry: Entry) -> None:
        """Leaves a taken entry where it is, until `revisit`."""
        self._out.pop(entry.sequence, None)

    def revisit(self) -> None:
        self._taken = 0

    def rewind(self) -> None:
        """Whatever was taken and not acknowledged is to be taken again."""
        self._out.clear()
        self.revisit()

    def acknowledge(self, entry: Entry, rejected: bool = False) -> None:
        if self._out.pop(entry.sequence, None) is None:
            return
        self._counters["dropped_rejected"] += rejected
        if entry.sequence in self._memory:
            self._forget(entry.sequence)
        elif self._salvage or self._disk_first <= entry.sequence <= self._disk_last:
            self._done.add(entry.sequence)
            if self._salvage:
                self._salvage.delivered += 1
            else:
                self._on_disk -= 1

    def _commit(self, store: Store, new: list[Entry], done: set[int]) -> int:
        marks = {"last": self._last, "salvage_below": self._salvage.boundary if self._salvage else 0}
        dropped = store.commit(new, done, {**self._counters, **marks, "waiting": self.waiting})
        self._counters["dropped_full"] += len(dropped)
        for sequence in dropped:  # or its acknowledgement would count it out a second time
            self._out.pop(sequence, None)
        self._saved, (self._disk_first, self._disk_last) = self._counters.copy(), store.span()
        return len(dropped)

    def _write(self) -> None:
        if not self._store or not self._store.writable:
            self.open()
        store = self._store
        if not store or not store.writable:
            return
        with self._guarded():
            done = set() if self._salvage else self._done
            dropped = self._commit(store, [entry for entry, _ in self._memory.values()], done)
            self._on_disk += len(self._memory) - dropped
            self._memory.clear()
            done.clear()
            self._memory_bytes = 0
            if self.error:
                self.error = None
                self._report("spool_recovered", {})

    def tick(self, now_s: float) -> None:
        """Call four times a second while records wait, and without pause while it `is_salvaging`."""
        overdue = bool(self._memory) and now_s - next(iter(self._memory.values()))[1] >= WRITE_AFTER_S
        untidy = bool(self._done) or self._counters != self._saved
        if now_s >= self._next_write_s and (overdue or untidy or self.error):
            self._write()
            self._next_write_s = now_s + (_RETRY_DISK_S if self.error else WRITE_AFTER_S)
        if self._store and (rescue := self._salvage) and not self.error:
            with self._guarded():
                self._salvage_some(self._store, rescue)
            if self.error:
                rescue.start(rescue.boundary)

    def close(self) -> int:
        """Returns how many records could not be saved."""
        self._write()
        if self._store:
            self._store.close()
        return len(self._memory)
