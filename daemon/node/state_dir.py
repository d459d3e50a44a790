"""The state directory: who owns it."""

import errno
import fcntl
import os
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
