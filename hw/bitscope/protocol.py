"""Drives a BitScope Micro through its serial protocol. Every echo and reply is checked."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gridsniff.dsp.stream import Array
from gridsniff.hw.bitscope import registers
from gridsniff.hw.bitscope.link import Link
from gridsniff.hw.bitscope.scope import BUFFER_SAMPLES, Setup, Trace
from gridsniff.hw.settings import SCOPE_CLOCK_HZ, scope_divider
from gridsniff.hw.source import DeviceError

PATIENCE_S = 0.4
_STREAMING = 2
_WRAP = 1 << 32
_DRIFT = 300e-6  # the most that a scope's clock and the host's differ
_ARMED = re.compile(rb"02\r([0-9a-fA-F]{8})\r")
_CLOSING = re.compile(rb"0[013]\r([0-9a-fA-F]{8})\r([0-9a-fA-F]{8})\r")
_ARMED_BYTES, _CLOSING_BYTES = 12, 21
_ONE_CHANNEL = {"BufferMode": 0, "TraceDelay": 0, "AnalogEnable": 0x01, "KitchenSinkA": 0x80, "KitchenSinkB": 0x80}
_COMPARATOR = {"SpockOption": 0x01, "TriggerLogic": 0x80, "TriggerIntro": 1, "TriggerOutro": 1}
_PLAIN_DUMP = {"DumpMode": 0, "DumpChan": 0, "DumpRepeat": 1, "DumpSend": 1, "DumpSkip": 0}


def to_volts(data: bytes, span_v: float) -> tuple[Array, int]:
    codes = np.frombuffer(data, np.uint8)
    return (codes.astype(np.float32) - 127.5) * np.float32(span_v / 256), data.count(0) + data.count(255)


def _fields(pattern: re.Pattern[bytes], reply: bytes) -> list[int]:
    if not (match := pattern.fullmatch(reply)):
        raise DeviceError(f"garbled reply {reply!r}; check the cable and the hub's power")
    return [int(field, 16) for field in match.groups()]


class _Clock:
    """Ties the scope's wrapping timestamps to host time. Each arming lies between a request and its reply."""

    def __init__(self) -> None:
        self._earliest = self._latest = self._updated_s = 0.0  # host time at the scope's zero
        self._known = False

    def armed(self, stamp: int, asked_s: float, answered_s: float) -> float:
        wraps = round(((asked_s - self._earliest) * SCOPE_CLOCK_HZ - stamp) / _WRAP) if self._known else 0
        own_s = (stamp + wraps * _WRAP) / SCOPE_CLOCK_HZ
        slack_s = _DRIFT * (asked_s - self._updated_s)
        earliest, latest = (
            max(self._earliest - slack_s, asked_s - own_s),
            min(self._latest + slack_s, answered_s - own_s),
        )
        if not self._known or earliest > latest:
            earliest, latest = asked_s - own_s, answered_s - own_s
        self._earliest, self._latest, self._updated_s, self._known = earliest, latest, asked_s, True
        return own_s

    def host_s(self, own_s: float) -> float:
        return own_s + (self._earliest + self._latest) / 2


class SerialScope:
    def __init__(self, connect: Callable[[], Link], rate_hz: float) -> None:
        self._connect = connect
        self._ticks, self._scale = scope_divider(rate_hz)
        self._period_s = self._ticks * self._scale / SCOPE_CLOCK_HZ
        self._link = Link(lambda data: None)
        self._written: dict[str, int] = {}
        self._clock = _Clock()
        self._span_v, self._address, self._count = 0.0, 0, 0

    def close(self) -> None:
        link, self._link = self._link, Link(lambda data: None)
        if self._written.get("TraceMode") == _STREAMING:
            with suppress(DeviceError):
                link.send(b"!")
        link.close()

    async def open(self) -> str:
        self._link = self._connect()
        self._link.send(b"!")
        # Old samples may hold any byte, so the reset is over only when the line falls quiet.
        for _ in range(60):
            heard = await self._link.read(1, PATIENCE_S) + self._link.take()
            if heard.endswith(b"!") and not await self._link.wait_for(1, 0.03):
                break
        else:
            raise DeviceError("it keeps sending after a reset; is it a BitScope?")
        await self._command(b"?")
        reply = await self._link.read(10, PATIENCE_S)
        revision = reply.strip(b"\r").decode("latin-1")
        if revision not in registers.REVISIONS:
            raise DeviceError(f"it calls itself {reply!r}; only the BitScope Micro (BS05) is supported")
        return revision

    async def _command(self, command: bytes) -> None:
        self._link.send(command)
        if (echo := await self._link.read(len(command), PATIENCE_S)) != command:
            raise DeviceError(f"garbled echo {echo[:16]!r}; check the cable and the hub's power")

    def _changes(self, wanted: dict[str, int]) -> bytes:
        changed = {name: value for name, value in wanted.items() if self._written.get(name) != value}
        self._written.update(changed)
        return registers.write_commands(changed)

    async def _apply(self, setup: Setup, trace_mode: int = 0) -> None:
        low, high = registers.CONVERTER[setup.span_v]
        at_once = setup.trigger_v is None
        intro = min(round(setup.pretrigger_s / self._period_s), BUFFER_SAMPLES // 4)
        # Should the open mask not fire at once, the timeout ends the trace with the ring just as full.
        timeout = round((BUFFER_SAMPLES * self._period_s + 0.001) / registers.TIMEOUT_STEP_S)
        wanted = {"TraceMode": trace_mode, "ClockTicks": self._ticks, "ClockScale": self._scale}
        wanted |= {"ConverterLo": low, "ConverterHi": high, "TraceIntro": intro, "TraceOutro": BUFFER_SAMPLES - intro}
        wanted |= {
            "TriggerMask": 0xFF if at_once else 0x7F,
            "TriggerLevel": registers.trigger_level(setup.trigger_v or 0),
        }
        wanted |= {"Timeout": timeout if at_once and timeout < 1 << 16 else 0}
        if changes := self._changes(wanted | _ONE_CHANNEL | _COMPARATOR | _PLAIN_DUMP):
            await self._command(changes + b">U")
        self._span_v = setup.span_v

    async def _closing(self, triggered: bool, cancel: asyncio.Event) -> list[int]:
        if not triggered:
            await self._link.wait_for(_CLOSING_BYTES, BUFFER_SAMPLES * self._period_s + 0.01)
        while triggered and not await self._link.wait_for(1, 0.02):
            if cancel.is_set():
                self._link.send(b"K")
                # If the trace ended just then, the echo follows the closing packet, and a second packet may too.
                reply = await self._link.read(_CLOSING_BYTES + 1, PATIENCE_S)
                if not reply.startswith(b"K"):
                    await self._link.wait_for(_CLOSING_BYTES, 0.05)
                    self._link.take()
                return _fields(_CLOSING, reply.replace(b"K", b""))
        return _fields(_CLOSING, await self._link.read(_CLOSING_BYTES, PATIENCE_S))

    async def trace(self, setup: Setup, cancel: asyncio.Event) -> Trace:
        await self._apply(setup)
        now = asyncio.get_running_loop().time
        asked_s = now()
        await self._command(registers.write_commands({"SampleAddress": 0}) + b">D")
        (armed,) = _fields(_ARMED, await self._link.read(_ARMED_BYTES, PATIENCE_S))
        answered_s = now()
        armed_s = self._clock.armed(armed, asked_s, answered_s)
        ended, self._address = await self._closing(setup.trigger_v is not None, cancel)
        length_s = (ended - armed) % _WRAP / SCOPE_CLOCK_HZ
        if length_s > now() - asked_s + 0.05:
            raise DeviceError("its timestamps make no sense; check the cable and the hub's power")
        self._count = max(1, min(BUFFER_SAMPLES, round(length_s / self._period_s)))
        start_s = armed_s + length_s - (self._count - 1) * self._period_s
        return Trace(self._count, self._clock.host_s(start_s), start_s, answered_s - asked_s)

    async def start_stream(self, span_v: float) -> None:
        await self._apply(Setup(span_v), _STREAMING)
        await self._command(b"T")

    async def read_stream(self, count: int) -> bytes:
        """At least `count` samples."""
        return await self._link.read(count, PATIENCE_S) + self._link.take()

    async def dump(self) -> tuple[Array, int]:
        start = registers.write_commands({"SampleAddress": (self._address - self._count) % BUFFER_SAMPLES})
        await self._command(self._changes({"DumpCount": self._count}) + start + b">A")
        return to_volts(await self._link.read(self._count, PATIENCE_S), self._span_v)
