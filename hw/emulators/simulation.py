"""Runs the real relay and driver against emulated scopes on a simulated clock: quick, and the same every time."""

import asyncio
import selectors
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw.bitscope.link import Link
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.relay import Member, Relay
from gridsniff.hw.bitscope.scope import Window
from gridsniff.hw.bitscope.stitcher import Stitcher
from gridsniff.hw.emulators.bitscope import EmulatedScope, Unit
from gridsniff.hw.emulators.line import Line
from gridsniff.hw.settings import BitScopeSettings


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
        self._skipping = _SkippingSelector()
        super().__init__(self._skipping)

    def time(self) -> float:
        return self._skipping.now_s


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
        self.relay = Relay(self.members, chosen, self._stitch, self._report)
        self.stitcher = Stitcher(chosen.rate)
        self._scopes: dict[int, EmulatedScope] = {}
        self._faults: dict[int, str | None] = {}

    def _report(self, event: str, details: Fields) -> None:
        self.events.append({"event": event, "at_s": self.loop.time(), **details})

    def _connect(self, number: int) -> Link:
        link = Link(lambda data: scope.receive(data), lambda: scope.stop())
        scope = self._scopes[number] = EmulatedScope(self._line, self._units[number], link.feed, 0.0, number)
        scope.fault = self._faults.get(number)
        return link

    def _stitch(self, window: Window) -> None:
        for block in self.stitcher.add(window):
            self._take(block)

    def set_fault(self, number: int, fault: str | None) -> None:
        self._faults[number] = self._scopes[number].fault = fault

    def run(self, seconds: float) -> None:
        with asyncio.Runner(loop_factory=lambda: self.loop) as runner, suppress(TimeoutError):
            runner.run(asyncio.wait_for(self.relay.run(), seconds))
        for block in self.stitcher.flush():
            self._take(block)
