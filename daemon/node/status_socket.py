"""The Unix sockets on which the service tells its status and topologies. Each sends one JSON object and reads nothing."""

import json
import os
import socket
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

STATUS, TOPOLOGY = "status.sock", "topology.sock"


@contextmanager
def _short_path(folder: Path, name: str) -> Iterator[str]:
    """A socket's address holds only 107 bytes, so go through a descriptor of its folder."""
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/{name}"
    finally:
        os.close(descriptor)


def _abstract(folder: Path, name: str) -> str:
    """For a disk on which no socket can be made."""
    return f"\0gridsniff-{zlib.crc32(os.fsencode(folder.resolve())):08x}-{name}"


class StatusServer:
    """Answers from its own thread, so a slow disk does not delay it."""

    def __init__(self, folder: Path, name: str, content: bytes) -> None:
        self._path, self.content = folder / name, content
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            self._path.unlink(missing_ok=True)
            with _short_path(folder, name) as address:
                self._listener.bind(address)
            self._path.chmod(0o666)  # the folder's permissions decide who may ask
        except OSError:
            self._listener.bind(_abstract(folder, name))
        self._listener.listen(16)
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while self._listener.fileno() >= 0:
            with suppress(OSError), self._listener.accept()[0] as asker:
                asker.settimeout(1)
                asker.sendall(self.content)

    def close(self) -> None:
        self._listener.close()
        with suppress(OSError):
            self._path.unlink()


def ask_status(folder: Path, name: str = STATUS) -> dict[str, Any]:
    """Raises OSError if no service answers."""
    with socket.socket(socket.AF_UNIX) as asker:
        asker.settimeout(3)
        try:
            with _short_path(folder, name) as address:
                asker.connect(address)
        except (FileNotFoundError, ConnectionRefusedError):
            asker.connect(_abstract(folder, name))
        content = b"".join(iter(lambda: asker.recv(1 << 16), b""))
    try:
        status: dict[str, Any] = json.loads(content)
    except ValueError as fault:
        raise ConnectionResetError("the service stopped while answering") from fault
    return status
