"""The byte stream to one scope."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

from gridsniff.hw.source import DeviceError

Arrival = tuple[int, float]  # so many bytes came at this host time

_MOST_UNREAD = 1 << 22
_GULP = 3072  # three quarters of what a tty holds
_SHORTEST_NAP_S = 0.002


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
        self.doze: Callable[[], object] = lambda: None  # leaves the port alone for a `nap`

    @property
    def unread(self) -> int:
        return len(self._unread)

    @cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    def nap(self) -> tuple[float, float] | None:
        """From when the port is worth reading, and when it must be read. USB hands a dump over each millisecond."""
        now_s, gulp_s, end_s = self._loop.time(), self._gulp_s, self._nearly_done_s
        # Never into the end of a transfer: that would come out of the relay's slack.
        if end_s - now_s < _SHORTEST_NAP_S or len(self._unread) >= self._wanted:
            return None
        if end_s - now_s < gulp_s:
            return end_s - _SHORTEST_NAP_S, end_s
        return now_s + gulp_s / 2, now_s + gulp_s

    def _rouse(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def feed(self, data: bytes) -> None:
        self._unread += data
        if self.arrivals is not None:
            self.arrivals.append((len(data), self._loop.time()))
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
            loop = self._loop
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
        now = self._loop.time
        started_s, self._nearly_done_s = now(), now() + 0.97 * self._gulp_s * count / _GULP
        yield
        self._nearly_done_s, gulp_s = 0.0, (now() - started_s) * _GULP / count
        if count > 2 * _GULP:
            self._gulp_s = min(gulp_s, 1.01 * self._gulp_s or gulp_s, 0.03)

    def take(self, count: int = _MOST_UNREAD) -> bytes:
        data = bytes(self._unread[:count])
        del self._unread[:count]
        return data
