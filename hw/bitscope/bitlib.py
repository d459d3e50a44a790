"""A scope driven through the vendor's BitLib, behind the same interface as the serial driver."""

import asyncio
import json
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, suppress

import numpy as np

from gridsniff.dsp.stream import Fields
from gridsniff.hw import usb
from gridsniff.hw.bitscope.link import Link
from gridsniff.hw.bitscope.port import attach, open_serial
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.scope import BUFFER_SAMPLES, STALE_SAMPLES, WINDOW_SAMPLES, Arming, Samples, Setup, Trace
from gridsniff.hw.source import DeviceError

_OPENING_S, _PATIENCE_S = 10.0, 1.5
_DOUBT_S = 0.002  # there are no timestamps to read


def _end(worker: "subprocess.Popen[bytes]") -> None:
    worker.kill()
    with suppress(subprocess.TimeoutExpired):
        worker.wait(0.02)


class BitLibScope:
    longest_trace_s = 0.0  # BitLib's timeout is the host's

    def __init__(self, link: str, rate_hz: float, library: str) -> None:
        self._name, self._rate_hz, self._library = link, rate_hz, library
        self._link, self._stack = Link(lambda data: None), ExitStack()
        self._span_v = 0.0
        self._waits = self._cut_short = False

    def close(self) -> None:
        self._stack.close()

    def _ask(self, *request: object) -> None:
        self._link.send(json.dumps(request).encode() + b"\n")

    async def _reply(self, patience_s: float = _PATIENCE_S) -> Fields:
        reply: Fields = json.loads(
            await self._link.read(int.from_bytes(await self._link.read(4, patience_s)), patience_s)
        )
        if "error" in reply:
            raise DeviceError(reply["error"])
        return reply

    async def open(self) -> str:
        port = usb.serial_port(self._name)
        # Given a link that fails, BitLib goes looking on the network. So it only gets one that has just answered.
        with closing(SerialScope(lambda: open_serial(port), self._rate_hz)) as probe:
            await probe.open()
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-P", "-m", f"{__name__}_worker", str(theirs.fileno())]
            self._stack.callback(_end, subprocess.Popen(command, pass_fds=[theirs.fileno()], stdout=subprocess.DEVNULL))
        self._link = attach(ours.fileno(), ours.close, "BitLib crashed")
        self._stack.callback(self._link.close)
        self._ask(self._library, port, self._rate_hz, BUFFER_SAMPLES)
        return str((await self._reply(_OPENING_S))["revision"])

    async def arm(self, setup: Setup) -> Arming:
        self._ask("trace", setup.span_v, setup.trigger_v, setup.pretrigger_s)
        self._waits, self._cut_short = setup.trigger_v is not None, False
        return Arming(asyncio.get_running_loop().time() + BUFFER_SAMPLES / self._rate_hz, _DOUBT_S, 0.0)

    def cut_short(self) -> None:
        self._cut_short = True
        self._link.wake()

    async def finish(self) -> Trace:
        while self._waits and not self._link.unread:
            if self._cut_short:
                self._ask("cancel")
                break
            await self._link.wait_for(1, 60.0, wakeable=True)
        reply = await self._reply()
        self._span_v, start_s = reply["span_v"], reply["ended_s"] - WINDOW_SAMPLES / self._rate_hz
        return Trace(WINDOW_SAMPLES, start_s, None, BUFFER_SAMPLES / self._rate_hz, self._waits and not self._cut_short)

    async def dump(self) -> Samples:
        self._ask("dump")
        await self._reply()
        volts = np.frombuffer(await self._link.read(8 * BUFFER_SAMPLES, _PATIENCE_S), np.float64)[STALE_SAMPLES:]
        if not (np.abs(volts) < 100).all():
            raise DeviceError("BitLib returned impossible voltages; check the cable")
        codes = np.clip(volts * (256 / self._span_v) + 128, 0, 255).astype(np.uint8)
        return Samples(codes.tobytes(), self._span_v, volts.tobytes())
