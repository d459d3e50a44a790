"""Runs the real relay and driver against emulated scopes on a simulated clock: quick, and the same every time."""

import asyncio
import random
import selectors
from bisect import bisect
from collections.abc import Callable, Sequence
from contextvars import Context, ContextVar
from functools import partial
from typing import Any

from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw.bitscope.assembler import Assembler
from gridsniff.hw.bitscope.coalescing import ReadWindow
from gridsniff.hw.bitscope.link import Link
from gridsniff.hw.bitscope.member import Member
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.relay import Relay
from gridsniff.hw.bitscope.scope import StreamPiece, Window
from gridsniff.hw.emulators.bitscope import EmulatedScope, Unit
from gridsniff.hw.emulators.line import Line
from gridsniff.hw.settings import BitScopeSettings
from gridsniff.hw.source import Batch

_ON_HOST = ContextVar("on_host", default=False)
_HOST_STEP_S = 0.0002  # from reading the clock to sending; a stall may fall between the two


class Stalls:
    """Times at which the host stands still, two or three times a second, while the scopes run on."""

    def __init__(self, length_s: float, seed: int = 0, every_s: tuple[float, float] = (1 / 3, 1 / 2)) -> None:
        self._length_s, self._every_s, self._chance = length_s, every_s, random.Random(seed)
        self._starts_s = [-length_s]

    def past(self, time_s: float) -> float:
        """The first moment from this one on at which the host runs."""
        while self._starts_s[-1] <= time_s:
            self._starts_s.append(self._starts_s[-1] + self._chance.uniform(*self._every_s))
        return max(time_s, self._starts_s[bisect(self._starts_s, time_s) - 1] + self._length_s)


class _SkippingSelector(selectors.SelectSelector):
    now_s = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise RuntimeError("everything waits, and nothing is due")
        self.now_s += timeout
        return []


class SimulatedLoop(asyncio.SelectorEventLoop):
    """Jumps to each timer instead of sleeping."""

    def __init__(self) -> None:
        self._skipping, self.stalls = _SkippingSelector(), Stalls(0.0)
        super().__init__(self._skipping)

    def time(self) -> float:
        return self._skipping.now_s

    def call_at(
        self, when: float, callback: Callable[..., object], *arguments: object, context: Context | None = None
    ) -> asyncio.TimerHandle:
        on_host = context is None and _ON_HOST.get()
        return super().call_at(self.stalls.past(when) if on_host else when, callback, *arguments, context=context)


class _Port:
    """Joins a scope to the host. Its bytes wait during a stall, in which nothing is sent, and to the end of each deferred read."""

    def __init__(self, loop: SimulatedLoop, line: Line, unit: Unit, seed: int) -> None:
        self._loop, self._waiting, self._off_host = loop, bytearray(), Context()
        self.scope = EmulatedScope(line, unit, self._arrive, 0.0, seed, lambda: len(self._waiting))
        self._nap: asyncio.TimerHandle | None = None
        self.link = Link(self._send, self.scope.stop)
        self.link.defer_read = self._doze

    def _send(self, data: bytes) -> None:
        sent_s = self._loop.stalls.past(self._loop.time() + _HOST_STEP_S)
        self._loop.call_at(sent_s, self.scope.receive, data, context=self._off_host)

    def _arrive(self, data: bytes) -> None:
        if not self._waiting and not self._nap:
            self._loop.call_at(self._loop.stalls.past(self._loop.time()), self._read)
        self._waiting += data

    def _read(self) -> None:
        data, self._waiting = bytes(self._waiting), bytearray()
        if self.link.feed(data) and (window := self.link.coalescer.next(self._loop.time())):
            self._doze(window)

    def _doze(self, window: ReadWindow | None) -> None:
        if self._nap:
            self._nap.cancel()
        self._nap = self._loop.call_at(
            self._loop.stalls.past(window[1] if window else self._loop.time()), self._after_nap
        )

    def _after_nap(self) -> None:
        self._nap = None
        self._read()


class SimulatedRelay:
    def __init__(self, line: Line, units: Sequence[Unit], take: Callable[[SampleBlock], None], **settings: Any) -> None:
        self._line, self._units, self._take = line, units, take
        chosen = BitScopeSettings(links=tuple(f"scope{number}" for number in range(len(units))), **settings)
        self.members = [
            Member(link, partial(SerialScope, partial(self._connect, number), chosen.rate))
            for number, link in enumerate(chosen.links)
        ]
        self.loop = SimulatedLoop()
        self.events: list[Fields] = []
        self.relay = Relay(self.members, chosen, self._assemble, self._report, self.loop.time)
        self.assembler = Assembler(chosen, lambda: 0.0)
        self.scopes: dict[int, EmulatedScope] = {}
        self.health: Fields = {}  # just before the stop
        self._faults: dict[int, str | None] = {}

    def _report(self, event: str, details: Fields) -> None:
        self.events.append({"event": event, "at_s": self.loop.time(), **details})

    def _connect(self, number: int) -> Link:
        port = _Port(self.loop, self._line, self._units[number], number)
        self.scopes[number], port.scope.fault = port.scope, self._faults.get(number)
        return port.link

    def _assemble(self, piece: Window | StreamPiece) -> None:
        for block in self.assembler.add(Batch([piece], len(piece.samples.codes))):
            self._take(block)

    def set_fault(self, number: int, fault: str | None) -> None:
        self._faults[number] = self.scopes[number].fault = fault

    def _stop(self) -> None:
        self.health = self.relay.health() | self.assembler.health()
        self.relay.stop()

    async def _run(self, seconds: float) -> None:
        _ON_HOST.set(True)
        self.loop.call_at(seconds, self._stop)
        await self.relay.run()

    def run(self, seconds: float) -> None:
        with asyncio.Runner(loop_factory=lambda: self.loop) as runner:
            runner.run(self._run(seconds))
        for block in self.assembler.flush():
            self._take(block)
