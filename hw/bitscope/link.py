"""The byte stream to one scope."""

import asyncio
from collections.abc import Callable
from functools import cached_property

from gridsniff.hw.bitscope.coalescing import ReadCoalescer, ReadWindow
from gridsniff.hw.source import DeviceError

Arrival = tuple[int, float]  # so many bytes came at this host time

_MOST_UNREAD = 1 << 22


class Link:
    def __init__(self, send: Callable[[bytes], None], close: Callable[[], None] = lambda: None) -> None:
        self.send, self.close = send, close
        self.arrivals: list[Arrival] | None = None  # kept while this is a list
        self._unread = bytearray()
        self._wanted = 0
        self._waiter: asyncio.Future[None] | None = None
        self._fault: str | None = None
        self._wakeable = False
        self.coalescer = ReadCoalescer()
        self.defer_read: Callable[[ReadWindow | None], None] = lambda window: (
            None
        )  # leaves the port unread; None ends that

    @property
    def unread(self) -> int:
        return len(self._unread)

    @cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    def _rouse(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def feed(self, data: bytes) -> bool:
        """Returns whether more is awaited."""
        self._unread += data
        if self.arrivals is not None and data:
            self.arrivals.append((len(data), self._loop.time()))
        if (unread := len(self._unread)) > _MOST_UNREAD:
            self._unread.clear()
            self.fail("it sends without being asked")
        elif unread < self._wanted:
            return True
        self._rouse()
        return False

    def fail(self, reason: str) -> None:
        self._fault = reason
        self._rouse()

    def wake(self) -> None:
        """Ends a deferred read, and a wait that allows it."""
        self.coalescer.end()
        self.defer_read(None)
        if self._wakeable:
            self._rouse()

    async def wait_for(self, count: int, timeout_s: float, wakeable: bool = False) -> bool:
        """Whether `count` bytes are there to read."""
        if len(self._unread) < count and not self._fault:
            loop = self._loop
            self._wanted, self._wakeable, self._waiter = count, wakeable, loop.create_future()
            timer = loop.call_at((now_s := loop.time()) + timeout_s, self._rouse)
            if window := self.coalescer.next(now_s):
                self.defer_read(window)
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

    def take(self, count: int = _MOST_UNREAD) -> bytes:
        data = bytes(self._unread[:count])
        del self._unread[:count]
        return data
