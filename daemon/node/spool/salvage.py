"""Sets a damaged spool aside, and finds the entries that are still whole in it.

A wreck is named spool.db.salvage-N until all of it has been copied, so a salvage that was cut off starts again.
"""

import mmap
import re
import sqlite3
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from gridsniff.daemon.node.spool import entry as entries
from gridsniff.daemon.node.spool.store import Store
from gridsniff.daemon.records.files import write_atomically
from gridsniff.dsp.errors import InputError

_PARTS = ("-wal", "-shm", "")  # the log first: SQLite deletes one that it finds without its database
_SERIES_BITS = 32  # each salvage starts a new series of sequence numbers


def wrecks(path: Path) -> list[Path]:
    """Those that are still to be salvaged, oldest first."""
    names = (
        re.match(r"\d+", part.name.rpartition(".salvage-")[2]) for part in path.parent.glob(f"{path.name}.salvage-*")
    )
    return [
        path.with_name(f"{path.name}.salvage-{number}") for number in sorted({int(name[0]) for name in names if name})
    ]


def _rename(old: Path, new: Path) -> None:
    for part in _PARTS:
        with suppress(FileNotFoundError):
            Path(f"{old}{part}").replace(f"{new}{part}")


def set_aside(path: Path) -> None:
    number = max((int(wreck.name.rpartition("-")[2]) for wreck in wrecks(path)), default=0) + 1
    _rename(path, path.with_name(f"{path.name}.salvage-{number}"))


def next_boundary(path: Path, last: int) -> int:
    """Above every number that a wreck can hold. A Pi's clock may have gone back, so the last series is noted too."""
    note, series = path.with_name(f"{path.name}.series"), max(last >> _SERIES_BITS, int(time.time()) // 60)
    with suppress(OSError, ValueError):
        series = max(series, int(note.read_bytes()[:9]))
    with suppress(OSError):
        write_atomically(note, b"%d" % (series + 1))
    return series + 1 << _SERIES_BITS


def _retire(wreck: Path, path: Path) -> Path:
    """Only the newest wreck is kept, so that they cannot fill the disk."""
    kept = path.with_name(path.name + ".damaged")
    for part in _PARTS:
        Path(f"{kept}{part}").unlink(missing_ok=True)
    _rename(wreck, kept)
    return kept


def _carve(path: Path) -> Iterator[entries.Entry | None]:
    with (
        suppress(OSError, ValueError),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data,
    ):
        position = -1
        while (position := data.find(entries.MAGIC, position + 1)) >= 0:
            yield entries.unpack(data[position : position + entries.packed_size(data[position : position + 32])])


def _read_counters(wreck: Path) -> dict[str, int]:
    with suppress(sqlite3.Error, InputError, UnicodeError), closing(Store.for_reading(wreck)) as store:
        return store.counters()
    return {}


def _survivors(wreck: Path, after: int) -> Iterator[entries.Entry]:
    """In no order, and some twice. Searching the bytes finds what a broken index hides; the index finds long entries."""

    def found() -> Iterator[entries.Entry | None]:
        yield from _carve(wreck)
        yield from _carve(Path(f"{wreck}-wal"))
        with suppress(sqlite3.Error, InputError, UnicodeError), closing(Store.for_reading(wreck)) as store:
            yield from (entries.unpack(packed) for _, packed in store.rows())

    return (entry for entry in found() if entry and entry.sequence > after)


class Salvage:
    """Everything that can be saved from the wrecks, a little at a time."""

    def __init__(self, path: Path, error: str = "a salvage was cut off", expected: int | None = None) -> None:
        """`expected` is how many entries there should be, if that is known."""
        self._path, self.error, self._expected = path, error, expected
        self.delivered = 0  # acknowledged since the damage was found
        self.boundary = 0  # above every sequence number in the wrecks
        self.overflowed = 0  # saved, and then dropped to fit the cap
        self.counters: Counter[str] = Counter()
        self.survivors: Iterator[entries.Entry] = iter(())

    def start(self, boundary: int) -> None:
        self.boundary, self.survivors = boundary, self._all_survivors()

    def _all_survivors(self) -> Iterator[entries.Entry]:
        for wreck in wrecks(self._path):
            counters = _read_counters(wreck)
            for name, count in counters.items():
                self.counters[name] = max(count, self.counters[name])
            yield from _survivors(wreck, counters.get("done", 0))

    def lost(self, saved: int) -> int | None:
        """None where the wreck's own count is gone too. Holes in the numbering tell nothing: most were delivered."""
        expected = self.counters.get("waiting") if self._expected is None else self._expected
        return None if expected is None else max(0, expected - saved - self.overflowed - self.delivered)

    def finish(self) -> Path | None:
        """Returns where the newest wreck is kept."""
        kept = [_retire(wreck, self._path) for wreck in wrecks(self._path)]
        return kept[-1] if kept else None
