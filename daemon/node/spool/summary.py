"""Reads what waits in a spool, beside a service that may be running; or discards it."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from gridsniff.daemon.node.spool.entry import unpack
from gridsniff.daemon.node.spool.queue import LOSSES
from gridsniff.daemon.node.spool.salvage import wrecks
from gridsniff.daemon.node.spool.store import FILE_NAME, Store
from gridsniff.daemon.records.exports import Export
from gridsniff.daemon.records.terminal import tell
from gridsniff.dsp.stream import Fields


def _records(store: Store, unreadable: list[int]) -> Iterator[Fields]:
    """In short reads, so that the service's log can be checkpointed meanwhile."""
    after, last = 0, store.span()[1]
    while after < last and (rows := list(store.rows(after, 1000))):
        for after, packed in rows:
            if entry := unpack(packed):
                yield json.loads(entry.payload)
            else:
                unreadable.append(after)


def summarise(path: Path, exports: list[Export]) -> Fields:
    kinds, unreadable = Counter[str](), list[int]()
    oldest = newest = None
    dropped = 0
    if path.exists():
        with closing(Store.for_reading(path)) as store:
            dropped = sum(value for name, value in store.counters().items() if name in LOSSES)
            for record in _records(store, unreadable):
                kinds[record["kind"]] += 1
                oldest, newest = oldest or record["time"], record["time"]
                for export in exports:
                    export.write(record)
    if unreadable:
        tell(f"{len(unreadable)} entries are damaged and were left out")
    size = sum(part.stat().st_size for part in path.parent.glob(f"{FILE_NAME}*"))
    return {
        "waiting": kinds.total(),
        "by_kind": dict(kinds),
        "oldest": oldest,
        "newest": newest,
        "bytes": size,
        "dropped": dropped,
    }


def discard(path: Path) -> int:
    """The caller holds the state directory's lock. Returns how many records went."""
    for wreck in wrecks(path):
        for part in path.parent.glob(f"{wreck.name}*"):
            part.unlink()
    if not path.exists():
        return 0
    with closing(Store(path, 1 << 60)) as store:
        return store.discard()
