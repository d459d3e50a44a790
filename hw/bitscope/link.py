"""The byte stream to one scope."""

import asyncio
import errno
import os
import termios
from collections.abc import Callable
from contextlib import suppress

import serial

from gridsniff.hw.source import DeviceError

_MOST_UNREAD = 1 << 22
_ADVICE = {
    errno.ENOENT: "check the cable and the path (ls /dev/serial/by-id)",
    errno.EACCES: "add this user to the dialout group",
    errno.EAGAIN: "another program has it open; stop that one",
}


class Link:
    def __init__(self, send: Callable[[bytes], None], close: Callable[[], None] = lambda: None) -> None:
        self.send, self.close = send, close
        self._unread = bytearray()
        self._wanted = 0
        self._changed = asyncio.Event()
        self._fault: str | None = None

    def feed(self, data: bytes) -> None:
        self._unread += data
        if len(self._unread) > _MOST_UNREAD:
            self._unread.clear()
            self.fail("it sends without being asked")
        if len(self._unread) >= self._wanted:
            self._changed.set()

    def fail(self, reason: str) -> None:
        self._fault = reason
        self._changed.set()

    async def wait_for(self, count: int, timeout_s: float) -> bool:
        """Whether `count` bytes are there to read."""
        if len(self._unread) < count and not self._fault:
            self._wanted = count
            self._changed.clear()
            timer = asyncio.get_running_loop().call_later(timeout_s, self._changed.set)
            try:
                await self._changed.wait()
            finally:
                timer.cancel()
        if self._fault:
            raise DeviceError(self._fault)
        return len(self._unread) >= count

    async def read(self, count: int, patience_s: float) -> bytes:
        """Fails if nothing arrives for `patience_s`, or if the whole takes twenty times as long."""
        for _ in range(20):
            had = len(self._unread)
            if await self.wait_for(count, patience_s):
                return self.take(count)
            if len(self._unread) == had:
                break
        raise DeviceError(
            f"no answer: {len(self._unread)} of {count} bytes came in time; is it a BitScope, and powered?"
        )

    def take(self, count: int = _MOST_UNREAD) -> bytes:
        data = bytes(self._unread[:count])
        del self._unread[:count]
        return data


def attach(descriptor: int, release: Callable[[], None], end_means: str) -> Link:
    """A link over an open descriptor, which `release` closes."""
    loop = asyncio.get_running_loop()

    def receive() -> None:
        try:
            data = os.read(descriptor, 1 << 16)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            link.feed(data)
        else:
            loop.remove_reader(descriptor)
            link.fail(end_means)

    def send(data: bytes) -> None:
        try:
            sent = os.write(descriptor, data)
        except OSError as fault:
            raise DeviceError(f"cannot write to it: {fault.strerror}") from fault
        if sent < len(data):
            raise DeviceError("it has stopped taking commands")

    def close() -> None:
        loop.remove_reader(descriptor)
        release()

    link = Link(send, close)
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
