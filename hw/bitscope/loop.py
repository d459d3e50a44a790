"""An event loop with just what a relay needs: tasks, timers, readers, and calls that can share a waking.

A relay wakes about a hundred times a second with cold caches, so its cost is the number of wakings and the code that each
touches. Unlike asyncio's, this loop keeps no context variables, and a callback that raises ends it.
"""

import asyncio
import logging
import os
import select
from collections import deque
from collections.abc import Callable, Coroutine
from heapq import heappop, heappush
from itertools import count
from time import monotonic
from typing import Any, TypeVar

Result = TypeVar("Result")
Callback = Callable[..., object]


class _Call(list[Any]):
    """[time, serial number, callback, arguments], so that a heap orders them with no Python."""

    __slots__ = ()

    def cancel(self) -> None:
        self[2] = None


class Loop:
    time = staticmethod(monotonic)

    def __init__(self) -> None:
        self._ready: deque[_Call] = deque()
        self._timers: list[_Call] = []
        self._serials = count()
        self._readers: dict[int, Callback] = {}
        self._poll = select.poll()  # to turn a reader off and on costs it no system call, unlike epoll
        self._bell = open(os.eventfd(0, os.EFD_CLOEXEC), "r+b", buffering=0)  # noqa: SIM115
        self.add_reader(self._bell.fileno(), lambda: self._bell.read(8))
        # Each is called once: at the first waking after its first time, for which the second is the latest.
        self.flexible: dict[Callback, tuple[float, float]] = {}

    def close(self) -> None:
        self._bell.close()

    def get_debug(self) -> bool:
        return False

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        logging.getLogger("asyncio").error(context["message"], exc_info=context.get("exception"))

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)  # type: ignore[arg-type]

    def create_task(self, work: Coroutine[Any, Any, Result], **options: Any) -> asyncio.Task[Result]:
        return asyncio.Task(work, loop=self, **options)  # type: ignore[arg-type]

    def call_soon(self, callback: Callback, *arguments: object, context: object = None) -> _Call:
        self._ready.append(call := _Call((0.0, 0, callback, arguments)))
        return call

    def call_from_thread(self, callback: Callback) -> None:
        """Raises ValueError once the loop is closed."""
        self.call_soon(callback)
        self._bell.write((1).to_bytes(8, "little"))

    def call_at(self, time_s: float, callback: Callback, *arguments: object, context: object = None) -> _Call:
        heappush(self._timers, call := _Call((time_s, next(self._serials), callback, arguments)))
        return call

    def call_later(self, delay_s: float, callback: Callback, *arguments: object, context: object = None) -> _Call:
        return self.call_at(monotonic() + delay_s, callback, *arguments)

    def add_reader(self, descriptor: int, callback: Callback) -> None:
        self._readers[descriptor] = callback
        self._poll.register(descriptor, select.POLLIN)

    def remove_reader(self, descriptor: int) -> None:
        if self._readers.pop(descriptor, None):
            self._poll.unregister(descriptor)

    def _wait(self) -> None:
        timers, flexible = self._timers, self.flexible
        while timers and not timers[0][2]:
            heappop(timers)
        now_s = monotonic()
        due_s = now_s if self._ready else timers[0][0] if timers else now_s + 60
        for _, latest_s in flexible.values():
            due_s = latest_s if latest_s < due_s else due_s
        for descriptor, _ in self._poll.poll(1e3 * (due_s - now_s) if due_s > now_s else 0):
            self._readers[descriptor]()
        now_s = monotonic()
        for callback, (earliest_s, _) in tuple(flexible.items()):
            if earliest_s <= now_s:
                del flexible[callback]
                callback()
        while timers and timers[0][0] <= now_s:
            self._ready.append(heappop(timers))

    def run(self, work: Coroutine[Any, Any, Result]) -> Result:
        task, ready = self.create_task(work), self._ready
        asyncio._set_running_loop(self)  # type: ignore[arg-type]
        try:
            while not task.done():
                self._wait()
                for _ in range(len(ready)):  # those that these add wait for a look at the readers
                    _, _, callback, arguments = ready.popleft()
                    if callback:
                        callback(*arguments)
            return task.result()
        finally:
            asyncio._set_running_loop(None)
