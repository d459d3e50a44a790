"""The byte stream to one scope."""

import asyncio
import errno
import os
import termios
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import serial

from gridsniff.hw.source import DeviceError

Arrival = tuple[int, float]  # so many bytes came at this host time

_MOST_UNREAD = 1 << 22
_GULP = 3072  # three quarters of what a tty holds
_NAP_STEP_S = 0.004
_SHORTEST_NAP_S = 0.002
_ADVICE = {
    errno.ENOENT: "check the cable and the path (ls /dev/serial/by-id)",
    errno.EACCES: "add this user to the dialout group",
    errno.EAGAIN: "another program has it open; stop that one",
    errno.EPERM: "systemd's DeviceAllow denies it, as when the USB serial driver is loaded after the service starts; "
    "run: sudo systemctl restart gridsniff",
}


class Link:
    def __init__(self, send: Callable[[bytes], None], close: Callable[[], None] = lambda: None) -> None:
        self.send, self.close = send, close
        self.arrivals: list[Arrival] | None = None  # kept while this is a list
        self._unread = bytearray()
        self._wanted = 0
        self._waiter: asyncio.Future[None] | None = None
        self._fault: str | None = None
        self._wakeable = False
        self._gulp_s = self._nearly_done_s = 0.0
        self.doze: Callable[[], None] = lambda: None  # leaves the port alone for `nap_s`

    @property
    def unread(self) -> int:
        return len(self._unread)

    @property
    def nap_s(self) -> float:
        """How long the port may be left alone. USB hands a dump over each millisecond, and waking costs CPU."""
        now_s, every_s = asyncio.get_running_loop().time(), self._gulp_s - self._gulp_s % _NAP_STEP_S
        # Never into the end of a transfer: that would come out of the relay's slack.
        if not every_s or self._nearly_done_s - now_s < _SHORTEST_NAP_S or len(self._unread) >= self._wanted:
            return 0.0
        # To a tick that other scopes share, so that one waking serves them all.
        return min(every_s + _SHORTEST_NAP_S - (now_s + _SHORTEST_NAP_S) % every_s, self._nearly_done_s - now_s)

    def _rouse(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def feed(self, data: bytes) -> None:
        self._unread += data
        if self.arrivals is not None:
            self.arrivals.append((len(data), asyncio.get_running_loop().time()))
        if len(self._unread) > _MOST_UNREAD:
            self._unread.clear()
            self.fail("it sends without being asked")
        if len(self._unread) >= self._wanted:
            self._rouse()

    def fail(self, reason: str) -> None:
        self._fault = reason
        self._rouse()

    def wake(self) -> None:
        """Ends a wait that allows it."""
        if self._wakeable:
            self._rouse()

    async def wait_for(self, count: int, timeout_s: float, wakeable: bool = False) -> bool:
        """Whether `count` bytes are there to read."""
        if len(self._unread) < count and not self._fault:
            loop = asyncio.get_running_loop()
            self._wanted, self._wakeable, self._waiter = count, wakeable, loop.create_future()
            timer = loop.call_later(timeout_s, self._rouse)
            self.doze()
            try:
                await self._waiter
            finally:
                timer.cancel()
        if self._fault:
            raise DeviceError(self._fault)
        return len(self._unread) >= count

    async def arrives(self, count: int, patience_s: float) -> bool:
        """False if nothing comes for `patience_s`, or if the whole takes twenty times as long."""
        for _ in range(20):
            had = len(self._unread)
            # The host may have stood still for the whole wait, so look once more.
            if await self.wait_for(count, patience_s) or await self.wait_for(count, 0.02):
                return True
            if len(self._unread) == had:
                break
        return False

    async def read(self, count: int, patience_s: float) -> bytes:
        if len(self._unread) >= count or await self.arrives(count, patience_s):
            return self.take(count)
        raise DeviceError(
            f"no answer: {len(self._unread)} of {count} bytes came in time; is it a BitScope, and powered?"
        )

    @contextmanager
    def in_bulk(self, count: int) -> Iterator[None]:
        """Allows naps while so many bytes come. Their length follows the quickest of the recent transfers."""
        now = asyncio.get_running_loop().time
        started_s, self._nearly_done_s = now(), now() + 0.93 * self._gulp_s * count / _GULP
        yield
        self._nearly_done_s, gulp_s = 0.0, (now() - started_s) * _GULP / count
        if count > 2 * _GULP:
            self._gulp_s = min(gulp_s, 1.01 * self._gulp_s or gulp_s, 0.03)

    def take(self, count: int = _MOST_UNREAD) -> bytes:
        data = bytes(self._unread[:count])
        del self._unread[:count]
        return data


def attach(descriptor: int, release: Callable[[], None], end_means: str) -> Link:
    """A link over an open descriptor, which `release` closes."""
    loop = asyncio.get_running_loop()
    nap: asyncio.TimerHandle | None = None

    def doze() -> None:
        nonlocal nap
        if not nap and (nap_s := link.nap_s):
            loop.remove_reader(descriptor)
            nap = loop.call_later(nap_s, receive)

    def receive() -> None:
        nonlocal nap
        try:
            data = os.read(descriptor, 1 << 16)
        except BlockingIOError:
            data = None
        except OSError:
            data = b""
        if data == b"" and not nap:  # after a nap, an empty tty reads the same as one that is gone
            loop.remove_reader(descriptor)
            link.fail(end_means)
            return
        if data:
            link.feed(data)
        if nap and (nap_s := link.nap_s):
            nap = loop.call_later(nap_s, receive)
        elif nap:
            nap = None
            loop.add_reader(descriptor, receive)

    def send(data: bytes) -> None:
        try:
            sent = os.write(descriptor, data)
        except OSError as fault:
            raise DeviceError(f"cannot write to it: {fault.strerror}") from fault
        if sent < len(data):
            raise DeviceError("it has stopped taking commands")

    def close() -> None:
        if nap:
            nap.cancel()
        loop.remove_reader(descriptor)
        release()

    link = Link(send, close)
    link.doze = doze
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
