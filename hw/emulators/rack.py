"""Emulated scopes on pseudo-terminals, in real time. Each is reached through a symbolic link, as udev would make."""

import asyncio
import fcntl
import gc
import os
import sys
import termios
import threading
import tty
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self

from gridsniff.hw.emulators.bitscope import EmulatedScope, Unit
from gridsniff.hw.emulators.line import Line


def _write(descriptor: int, data: bytes) -> None:
    with suppress(OSError):  # a full FIFO loses bytes
        os.write(descriptor, data)


def _unread(descriptor: int) -> int:
    with suppress(OSError):
        return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)
    return 0


class Rack:
    def __init__(self, line: Line, units: Sequence[Unit], folder: Path) -> None:
        self._line, self._units = line, units
        self.links = [str(folder / f"scope{number}") for number in range(len(units))]
        self.scopes: dict[int, EmulatedScope] = {}
        self._ends: dict[int, tuple[int, int]] = {}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self.epoch_s = self._loop.time()  # monotonic time at the line's zero

    def __enter__(self) -> Self:
        gc.freeze()  # a full collection would stop every scope for longer than a relay can bear
        self._thread.start()
        for number in range(len(self._units)):
            self.plug(number)
        return self

    def __exit__(self, *exception: object) -> None:
        for number in list(self._ends):
            self.unplug(number)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        while jobs := asyncio.all_tasks(self._loop):  # a command that was still on its way may have started one
            for job in jobs:
                job.cancel()
            self._loop.run_until_complete(asyncio.wait(jobs))
        self._loop.close()
        gc.unfreeze()

    def _in_loop(self, action: Callable[[], None]) -> None:
        async def act() -> None:
            action()

        asyncio.run_coroutine_threadsafe(act(), self._loop).result()

    def plug(self, number: int) -> None:
        self._in_loop(partial(self._plug, number))

    def unplug(self, number: int) -> None:
        self._in_loop(partial(self._unplug, number))

    def _plug(self, number: int) -> None:
        ours, theirs = ends = self._ends[number] = os.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        Path(self.links[number]).symlink_to(os.ttyname(theirs))

        def send(data: bytes) -> None:
            if self._ends.get(number) is ends:
                _write(ours, data)

        unit, unread = self._units[number], partial(_unread, theirs)
        scope = self.scopes[number] = EmulatedScope(self._line, unit, send, self.epoch_s, number, unread)
        self._loop.add_reader(ours, lambda: scope.receive(os.read(ours, 4096)))

    def _unplug(self, number: int) -> None:
        self.scopes.pop(number).stop()
        Path(self.links[number]).unlink()
        ends = self._ends.pop(number)
        self._loop.remove_reader(ends[0])
        for descriptor in ends:
            os.close(descriptor)
