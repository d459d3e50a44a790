"""A link over a serial port, or any other descriptor."""

import asyncio
import errno
import os
import termios
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakKeyDictionary

import serial

from gridsniff.hw.bitscope.coalescing import ReadWindow
from gridsniff.hw.bitscope.link import Link
from gridsniff.hw.source import DeviceError

_MOST_BYTES = 1 << 16
_ADVICE = {
    errno.ENOENT: "check the cable and the path (ls /dev/serial/by-id)",
    errno.EACCES: "add this user to the dialout group",
    errno.EAGAIN: "another program has it open; stop that one",
    errno.EPERM: "systemd's DeviceAllow denies it, as when the USB serial driver is loaded after the service starts; "
    "run: sudo systemctl restart gridsniff",
}


def _read(descriptor: int) -> bytes | None:
    """None if it would have to wait."""
    try:
        return os.read(descriptor, _MOST_BYTES)
    except BlockingIOError:
        return None
    except OSError:
        return b""


class _DeferredReads:
    """The reads that one loop has put off. Each is made by its latest time, or with another's once its earliest has come."""

    def __init__(self) -> None:
        self._reads: dict[Callable[[], None], tuple[float, asyncio.TimerHandle]] = {}

    def add(self, read: Callable[[], None], window: ReadWindow) -> None:
        self.cancel(read)
        self._reads[read] = min(window), asyncio.get_running_loop().call_at(window[1], self._run, window[1])

    def cancel(self, read: Callable[[], None]) -> bool:
        if deferred := self._reads.pop(read, None):
            deferred[1].cancel()
        return deferred is not None

    def _run(self, now_s: float) -> None:
        for read in [read for read, (earliest_s, _) in self._reads.items() if earliest_s <= now_s]:
            if self.cancel(read):
                read()


_DEFERRED: WeakKeyDictionary[asyncio.AbstractEventLoop, _DeferredReads] = WeakKeyDictionary()


def attach(descriptor: int, release: Callable[[], None], end_means: str) -> Link:
    """A link over an open descriptor, which `release` closes."""
    loop = asyncio.get_running_loop()
    deferred = _DEFERRED.setdefault(loop, _DeferredReads())

    def receive() -> None:
        if data := _read(descriptor):
            link.feed(data)
        elif data is not None:
            loop.remove_reader(descriptor)
            link.fail(end_means)

    def defer_read(window: ReadWindow | None) -> None:
        if window:
            loop.remove_reader(descriptor)
            deferred.add(read_later, window)
        elif deferred.cancel(read_later):
            loop.add_reader(descriptor, receive)

    def read_later() -> None:
        # An empty tty reads the same as one that is gone, so only `receive` can tell.
        if link.feed(_read(descriptor) or b"") and (window := link.coalescer.next(loop.time())):
            deferred.add(read_later, window)
        else:
            loop.add_reader(descriptor, receive)

    def send(data: bytes) -> None:
        try:
            sent = os.write(descriptor, data)
        except OSError as fault:
            raise DeviceError(f"cannot write to it: {fault.strerror}") from fault
        if sent < len(data):
            raise DeviceError("it has stopped taking commands")

    def close() -> None:
        deferred.cancel(read_later)
        loop.remove_reader(descriptor)
        release()

    link = Link(send, close)
    link.defer_read = defer_read
    loop.add_reader(descriptor, receive)
    return link


def open_serial(path: str) -> Link:
    try:
        port = serial.Serial(path, 115_200, timeout=0, exclusive=True)
    except (OSError, termios.error, ValueError) as fault:
        code = getattr(fault, "errno", None)
        cause = os.strerror(code) if code else "not a serial port"
        raise DeviceError(f"cannot open {path}: {cause}; {_ADVICE.get(code or 0, 'check the path')}") from fault
    with suppress(OSError, ValueError):  # an FTDI chip otherwise holds replies back for 16 ms
        port.set_low_latency_mode(True)

    def release() -> None:
        with suppress(OSError, termios.error):
            port.reset_output_buffer()  # or closing waits for a wedged chip to drain
        port.close()

    return attach(port.fileno(), release, "it was unplugged")
