"""Writing files so that a power cut does no harm, and keeping a folder under a cap."""

import errno
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridsniff.dsp.errors import InputError

_ADVICE = {
    errno.ENOSPC: "No space left on device; free some, or write elsewhere",
    errno.EPIPE: "Broken pipe: the program that was reading it has left",
}


@contextmanager
def writing(path: object) -> Iterator[None]:
    """A failed write does not say which file it was for."""
    try:
        yield
    except OSError as fault:
        if fault.filename:
            raise
        advice = _ADVICE.get(fault.errno or 0, f"{fault.strerror or fault}")
        raise InputError(f"cannot write {'the standard output' if str(path) == '-' else path}: {advice}") from fault


def write_atomically(path: Path, content: bytes) -> None:
    """After a power cut the file is the old one or the new one, whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(path.name + ".new")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class CappedFolder:
    """Numbered items, each one or more files with the same stem. The oldest go to make room."""

    def __init__(self, folder: Path, max_bytes: float) -> None:
        self._folder, self._max_bytes = folder, max_bytes
        found: dict[int, list[Path]] = {}
        for path in folder.glob("[0-9]*-*"):
            with suppress(ValueError):
                found.setdefault(int(path.name.partition("-")[0]), []).append(path)
        self._number = max(found, default=0)
        self._items: deque[tuple[list[Path], int]] = deque()
        self._bytes = 0
        for _, paths in sorted(found.items()):
            self.admit(paths)

    def new_stem(self, label: str) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        self._number += 1
        return self._folder / f"{self._number:08d}-{label}"

    def admit(self, paths: list[Path]) -> bool:
        """Count files that were just written. False if they alone pass the cap, and so were removed."""
        size = sum(path.stat().st_size for path in paths if path.exists())
        fits = size <= self._max_bytes
        self._items.insert(len(self._items) if fits else 0, (paths, size))
        self._bytes += size
        while self._bytes > self._max_bytes:
            oldest, size = self._items.popleft()
            self._bytes -= size
            for path in oldest:
                with suppress(OSError):
                    path.unlink()
        return fits
