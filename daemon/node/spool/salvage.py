"""Sets a damaged spool aside, and finds the entries that are still whole in it."""

import mmap
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from gridsniff.daemon.node.spool import entry as entries
from gridsniff.daemon.node.spool.store import Store
from gridsniff.dsp.errors import InputError


def set_aside(path: Path) -> Path:
    """Only the newest wreck is kept, so that they cannot fill the disk."""
    wreck = path.with_name(path.name + ".damaged")
    for suffix in ("", "-wal", "-shm"):
        Path(f"{wreck}{suffix}").unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{wreck}{suffix}")
    return wreck


def _carve(path: Path) -> Iterator[entries.Entry | None]:
    with (
        suppress(OSError, ValueError),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data,
    ):
        position = -1
        while (position := data.find(entries.MAGIC, position + 1)) >= 0:
            yield entries.unpack(data[position : position + entries.packed_size(data[position : position + 32])])


def read_counters(wreck: Path) -> dict[str, int]:
    with suppress(sqlite3.Error, InputError, UnicodeError), closing(Store.for_reading(wreck)) as store:
        return store.counters()
    return {}


def survivors(wreck: Path, after: int) -> Iterator[entries.Entry]:
    """In no order, and some twice. Searching the bytes finds what a broken index hides; the index finds long entries."""

    def found() -> Iterator[entries.Entry | None]:
        yield from _carve(wreck)
        yield from _carve(Path(f"{wreck}-wal"))
        with suppress(sqlite3.Error, InputError, UnicodeError), closing(Store.for_reading(wreck)) as store:
            yield from (entries.unpack(packed) for _, packed in store.rows())

    return (entry for entry in found() if entry and entry.sequence > after)
