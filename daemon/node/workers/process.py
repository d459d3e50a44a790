"""Starting a worker, and a worker's line to the service. Messages are (name, content) pairs."""

import ctypes
import os
import select
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

from gridsniff.dsp.errors import InputError

_PR_SET_PDEATHSIG = 1
# Idle thread pools cost memory, and malloc's arenas keep it.
_LEAN = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}


def readable(descriptors: Iterable[int], timeout_s: float) -> list[int]:
    """Those that can be read or have ended. multiprocessing's `wait` builds a selector each time, at twice the cost."""
    poll = select.poll()
    for descriptor in descriptors:
        poll.register(descriptor, select.POLLIN)
    return [descriptor for descriptor, _ in poll.poll(1e3 * max(0.0, timeout_s))]


class Worker:
    def __init__(self, module: str, *arguments: object) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-P", "-m", f"gridsniff.daemon.node.workers.{module}", str(theirs.fileno())]
            environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"} | _LEAN
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], env=environment
            )
        self.send("start", arguments)

    def send(self, name: str, content: object = None) -> None:
        with suppress(OSError):  # its death shows when the connection is read
            self.connection.send((name, content))

    def kill(self) -> str:
        """Returns how it ended."""
        self.process.kill()
        self.connection.close()
        with suppress(subprocess.TimeoutExpired):  # one stuck in a USB driver is left behind
            self.process.wait(1)
        code = self.process.returncode or 0
        return signal.strsignal(-code) or f"signal {-code}" if code < 0 else f"exit status {code}"


class Parent:
    def __init__(self) -> None:
        self.connection = Connection(int(sys.argv[1]))
        self._lock = threading.Lock()

    def send(self, name: str, content: object = None) -> None:
        with self._lock:
            try:
                self.connection.send((name, content))
            except OSError:
                os._exit(1)


def run_worker(work: Callable[..., None]) -> None:
    """Signals meant for the service reach its whole group; a worker stops when it is told to, or is orphaned."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    parent = Parent()
    try:
        arguments: tuple[Any, ...] = parent.connection.recv()[1]
        work(parent, *arguments)
    except EOFError:
        pass
    except (InputError, OSError) as fault:
        parent.send("failed", str(fault))
    except Exception as fault:
        traceback.print_exc()
        parent.send("failed", f"internal error: {fault!r}")
    os._exit(0)  # a driver's threads may never end
