"""The `bitscope` driver. The relay keeps time in a thread of its own; stitching happens in the caller's."""

import asyncio
import queue
import sys
import threading
import time
from collections.abc import Generator
from contextlib import suppress
from functools import partial

from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.hw import usb
from gridsniff.hw.bitscope.bitlib import BitLibScope
from gridsniff.hw.bitscope.link import open_serial
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.relay import Member, Relay
from gridsniff.hw.bitscope.scope import Scope, Window
from gridsniff.hw.bitscope.stitcher import Stitcher
from gridsniff.hw.bitscope.stream import StreamSource
from gridsniff.hw.settings import MAX_SCOPES, BitScopeSettings
from gridsniff.hw.source import DeviceError, Report, Source

_QUEUED_WINDOWS = 256
_GATHER_S = 0.2  # waking with a cold cache costs as much as a window's work, here and in the decoder


def all_links(settings: BitScopeSettings) -> list[str]:
    links = list(settings.links)
    if settings.scan:
        links += [link for link in usb.scan() if link not in links]
    if not links:
        raise DeviceError("the scan found no BitScope; check the cables and the hub's power")
    return links[:MAX_SCOPES]


def make_scope(link: str, settings: BitScopeSettings) -> Scope:
    if settings.backend == "bitlib":
        return BitLibScope(link, settings.rate, settings.library)
    return SerialScope(lambda: open_serial(usb.serial_port(link)), settings.rate)


def open_bitscope(settings: BitScopeSettings, report: Report) -> Source:
    return (
        StreamSource(all_links(settings)[0], settings)
        if settings.mode == "stream"
        else BitScopeSource(settings, report)
    )


def reset_usb(settings: BitScopeSettings) -> bool:
    return sum(map(usb.reset_link, all_links(settings))) > 0


class BitScopeSource:
    def __init__(self, settings: BitScopeSettings, report: Report) -> None:
        members = [
            Member(link, partial(make_scope, link, settings), partial(usb.reset_link, link))
            for link in all_links(settings)
        ]
        self._windows: queue.Queue[Window | BaseException] = queue.Queue(_QUEUED_WINDOWS)
        self._relay = Relay(members, settings, self._deliver, report)
        self._stitcher = Stitcher(settings.rate)

    def health(self) -> Fields:
        return self._relay.health() | {"seams": dict(self._stitcher.seams)}

    def _deliver(self, window: Window) -> None:
        with suppress(queue.Full):  # the stitcher will report it as a gap
            self._windows.put_nowait(window)

    def _keep_time(self, loop: asyncio.AbstractEventLoop, task: asyncio.Task[None]) -> None:
        try:
            loop.run_until_complete(task)
        except asyncio.CancelledError:
            pass
        except Exception as fault:
            self._windows.put(fault)

    def _stitched(self) -> list[SampleBlock]:
        time.sleep(_GATHER_S)
        try:
            windows = [self._windows.get(timeout=1.0 - _GATHER_S)]
        except queue.Empty:
            return self._stitcher.flush()
        blocks = []
        for window in windows + [self._windows.get() for _ in range(self._windows.qsize())]:
            if isinstance(window, BaseException):
                raise window
            blocks += self._stitcher.add(window)
            if self._relay.plan.mode == "trigger":
                blocks += self._stitcher.flush()
        return blocks

    def blocks(self) -> Generator[SampleBlock, None, None]:
        sys.setswitchinterval(0.0005)  # arming must not wait long for the stitcher
        loop = asyncio.new_event_loop()
        task = loop.create_task(self._relay.run())
        thread = threading.Thread(target=self._keep_time, args=(loop, task), daemon=True)
        thread.start()
        try:
            while True:
                for block in self._stitched():
                    yield block.shifted(time.time() - time.monotonic())
        finally:
            loop.call_soon_threadsafe(task.cancel)
            thread.join(2)
            if not thread.is_alive():
                loop.close()
