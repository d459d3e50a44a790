"""A scope driven through the vendor's BitLib, behind the same interface as the serial driver."""

import asyncio
import json
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, suppress

import numpy as np

from gridsniff.dsp.stream import Array, Fields
from gridsniff.hw import usb
from gridsniff.hw.bitscope.link import Link, attach, open_serial
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.scope import BUFFER_SAMPLES, Setup, Trace
from gridsniff.hw.source import DeviceError

_OPENING_S, _PATIENCE_S = 10.0, 1.5


def _end(worker: "subprocess.Popen[bytes]") -> None:
    worker.kill()
    with suppress(subprocess.TimeoutExpired):
        worker.wait(0.02)


class BitLibScope:
    def __init__(self, link: str, rate_hz: float, library: str) -> None:
        self._name, self._rate_hz, self._library = link, rate_hz, library
        self._link, self._stack = Link(lambda data: None), ExitStack()
        self._span_v = 0.0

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

    async def trace(self, setup: Setup, cancel: asyncio.Event) -> Trace:
        self._ask("trace", setup.span_v, setup.trigger_v, setup.pretrigger_s)
        while setup.trigger_v is not None and not await self._link.wait_for(1, 0.02):
            if cancel.is_set():
                self._ask("cancel")
                break
        reply = await self._reply()
        self._span_v = reply["span_v"]
        return Trace(BUFFER_SAMPLES, reply["ended_s"] - BUFFER_SAMPLES / self._rate_hz, None, 0.0)

    async def dump(self) -> tuple[Array, int]:
        self._ask("dump")
        await self._reply()
        volts = np.frombuffer(await self._link.read(8 * BUFFER_SAMPLES, _PATIENCE_S), np.float64)
        if not (np.abs(volts) < 100).all():
            raise DeviceError("BitLib returned impossible voltages; check the cable")
        return volts.astype(np.float32), int(np.count_nonzero(np.abs(volts) >= 0.495 * self._span_v))
