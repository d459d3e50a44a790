"""The state directory: who owns it, and where the unit lets it be."""

import errno
import fcntl
import grp
import os
import pwd
from contextlib import suppress
from pathlib import Path

from gridsniff.dsp.errors import InputError

SERVICE_USER = "gridsniff"
UNIT_WRITES_BELOW = ("/data", "/media", "/mnt", "/srv", "/var/lib", "/var/local", "/var/spool")  # its ReadWritePaths


def unit_advice(folder: Path) -> str | None:
    """What to do if the unit keeps this folder from the service."""
    if any(folder.resolve().is_relative_to(allowed) for allowed in UNIT_WRITES_BELOW):
        return None
    return (
        f"under systemd the service may write only below {', '.join(UNIT_WRITES_BELOW)}; move state_dir there, "
        f"or run `sudo systemctl edit gridsniff` and add ReadWritePaths={folder}"
    )


def prepare(folder: Path) -> None:
    """As root, before the service starts: a folder that is missing or empty becomes the service user's."""
    with suppress(KeyError, OSError):  # the service will say what is wrong
        owner = pwd.getpwnam(SERVICE_USER).pw_uid, grp.getgrnam(SERVICE_USER).gr_gid
        umask = os.umask(0o022)
        folder.mkdir(0o750, parents=True, exist_ok=True)
        os.umask(umask)
        if {path.name for path in folder.iterdir()} <= {"lost+found"} and not folder.is_symlink():
            os.chown(folder, *owner)


def lock(folder: Path) -> int:
    """Returns the descriptor that holds the lock. A folder can be locked even on a read-only disk."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(
            f"another gridsniff is already running on {folder}; stop it, or use another state_dir"
        ) from None
    return descriptor


class Claim:
    """Keeps a second instance out, and tells whether the last one stopped cleanly."""

    def __init__(self, folder: Path) -> None:
        self._marker, self._lock = folder / "running", None
        try:
            folder.mkdir(0o750, parents=True, exist_ok=True)
            self._lock = lock(folder)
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
