"""The `bitscope` driver. The relay runs in a thread of its own, and imports no numpy unless BitLib is asked for."""

import asyncio
import selectors
import threading
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future
from contextlib import closing, suppress
from functools import partial

from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw import usb
from gridsniff.hw.bitscope.member import Member
from gridsniff.hw.bitscope.port import open_serial
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.relay import Relay
from gridsniff.hw.bitscope.scope import Scope, StreamPiece, Window
from gridsniff.hw.settings import MAX_SCOPES, BitScopeSettings
from gridsniff.hw.source import Batch, DeviceError, Report

_QUEUED_PIECES = 1024  # past that the oldest go, which shows as a gap
_BRIEF_S = 0.25  # between batches for a command, and after one that was empty


def all_links(settings: BitScopeSettings) -> list[str]:
    links = list(settings.links)
    if settings.scan:
        links += [link for link in usb.scan() if link not in links]
    if not links:
        raise DeviceError("the scan found no BitScope; check the cables and the hub's power")
    return links[:MAX_SCOPES]


def make_scope(link: str, settings: BitScopeSettings) -> Scope:
    if settings.backend == "bitlib":
        from gridsniff.hw.bitscope.bitlib import BitLibScope

        return BitLibScope(link, settings.rate, settings.library)
    return SerialScope(lambda: open_serial(usb.serial_port(link)), settings.rate)


def reset_usb(settings: BitScopeSettings) -> bool:
    return sum(map(usb.reset_link, all_links(settings))) > 0


def _make_loop() -> asyncio.AbstractEventLoop:
    """With poll, unlike epoll, it takes no system call to turn a reader off and on."""
    return asyncio.SelectorEventLoop(selectors.PollSelector())


class RawScopes:
    def __init__(self, settings: BitScopeSettings, report: Report) -> None:
        members = [
            Member(link, partial(make_scope, link, settings), partial(usb.reset_link, link))
            for link in all_links(settings)[: 1 if settings.mode == "stream" else None]
        ]
        self._pieces: deque[Window | StreamPiece] = deque(maxlen=_QUEUED_PIECES)
        self._relay = Relay(members, settings, self._pieces.append, report)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._stopping = False

    def health(self) -> Fields:
        return self._relay.health()

    def stop(self) -> None:
        self._stopping = True
        if self._loop:
            with suppress(RuntimeError):  # it has ended already
                self._loop.call_soon_threadsafe(self._relay.stop)

    def _run(self, ended: Future[None]) -> None:
        try:
            with asyncio.Runner(loop_factory=_make_loop) as runner:
                self._loop = runner.get_loop()
                if not self._stopping:
                    runner.run(self._relay.run())
            ended.set_result(None)
        except Exception as fault:
            ended.set_exception(fault)

    def batches(self, gather_s: float) -> Generator[Batch, None, None]:
        ended, done, wait_s = Future[None](), False, min(gather_s, _BRIEF_S)
        runner = threading.Thread(target=self._run, args=(ended,), daemon=True)
        runner.start()
        try:
            while not done:
                runner.join(wait_s)
                done = ended.done()
                if pieces := [self._pieces.popleft() for _ in range(len(self._pieces))]:
                    yield Batch(pieces, sum(len(piece.samples.codes) for piece in pieces))
                wait_s = gather_s if pieces else min(gather_s, _BRIEF_S)
            ended.result()
        finally:
            self.stop()
            runner.join(2)


class BitScopeSource:
    """Both halves in one process, for commands."""

    def __init__(self, settings: BitScopeSettings, report: Report) -> None:
        from gridsniff.hw.bitscope.assembler import Assembler

        self._raw, self._assembler = RawScopes(settings, report), Assembler(settings)
        self.stop = self._raw.stop

    def health(self) -> Fields:
        return self._raw.health() | self._assembler.health()

    def blocks(self) -> Generator[SampleBlock, None, None]:
        with closing(self._raw.batches(_BRIEF_S)) as batches:
            for batch in batches:
                yield from self._assembler.add(batch)
        yield from self._assembler.flush()
