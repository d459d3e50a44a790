"""The state directory: who owns it, and how files in it are written and capped."""

import errno
import fcntl
import os
from collections import deque
from contextlib import suppress
from pathlib import Path

from gridsniff.dsp.errors import InputError


class Claim:
    """Keeps a second instance out, and tells whether the last one stopped cleanly."""

    def __init__(self, folder: Path) -> None:
        self._marker, self._lock = folder / "running", None
        try:
            folder.mkdir(0o750, parents=True, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)  # a folder can be locked even on a read-only disk
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another gridsniff is already running on {folder}; stop it, or use another state_dir"
            ) from None
        except OSError as fault:
            if fault.errno not in (errno.ENOSPC, errno.EROFS):
                raise InputError(
                    f"state_dir {folder}: {fault.strerror}; choose a folder that this user may write"
                ) from None
        self.unclean = self._marker.exists()
        with suppress(OSError):
            self._marker.touch()

    def release(self) -> None:
        with suppress(OSError):
            self._marker.unlink()
        if self._lock is not None:
            os.close(self._lock)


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
