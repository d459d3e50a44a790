"""Drives a BitScope Micro through its serial protocol. Every echo and reply is checked.

    host   registers >D                                          registers >A
    scope  echo, 02 CR stamp CR ... status CR stamp CR address CR    echo, the samples

A trace is timed by the scope itself: its trigger is set never to fire, the ring keeps the newest samples, and the
Timeout register ends it.
"""

import asyncio
import re
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from statistics import median_high

from gridsniff.hw.bitscope import registers
from gridsniff.hw.bitscope.clock import WRAP, ScopeClock
from gridsniff.hw.bitscope.link import Arrival, Link
from gridsniff.hw.bitscope.scope import BUFFER_SAMPLES, STALE_SAMPLES, Arming, Samples, Setup, Trace
from gridsniff.hw.settings import SCOPE_CLOCK_HZ, scope_divider
from gridsniff.hw.source import DeviceError

PATIENCE_S = 0.4
_OVERDUE_S = 0.1  # then a trace that should have ended is cancelled
_SLOWEST_LEAD_S = 0.02  # more is a stall, or a scope that was not ready
_TIMING_FAULT_S = 0.001
_LONGEST_TIMEOUT_S = 0xFFFF * registers.TIMEOUT_STEP_S
_STREAMING = 2
_TRIGGERED = 0
_ARMED = re.compile(rb"02\r([0-9a-fA-F]{8})\r")
_CLOSING = re.compile(rb"(0[013])\r([0-9a-fA-F]{8})\r([0-9a-fA-F]{8})\r")
_ARMED_BYTES, _CLOSING_BYTES = 12, 21
_FIXED = {
    "BufferMode": 0,
    "TraceDelay": 0,
    "AnalogEnable": 0x01,
    "DigitalEnable": 0,
    "KitchenSinkA": 0x80,
    "KitchenSinkB": 0x80,
    "SpockOption": 0x01,
    "TriggerLogic": 0x80,
    "TriggerOutro": 1,
    "DumpMode": 0,
    "DumpChan": 0,
    "DumpRepeat": 1,
    "DumpSend": 1,
    "DumpSkip": 0,
}
# An open mask is always true: as a level it fires at once, and as an edge never.
_AT_ONCE = {"TriggerMask": 0xFF, "TriggerIntro": 0, "TraceIntro": 0, "TraceOutro": BUFFER_SAMPLES}
_NEVER = _AT_ONCE | {"TriggerIntro": 1}


_ARM = registers.write_command("SampleAddress", 0) + b">D"


def _fields(pattern: re.Pattern[bytes], reply: bytes) -> list[int]:
    if not (match := pattern.fullmatch(reply)):
        raise DeviceError(f"garbled reply {reply!r}; check the cable and the hub's power")
    return [int(field, 16) for field in match.groups()]


def _comparator(level_v: float, on_edge: bool, before: int, after: int) -> dict[str, int]:
    trigger = {"TriggerMask": 0x7F, "TriggerIntro": int(on_edge), "TriggerLevel": registers.trigger_level(level_v)}
    return trigger | {"TraceIntro": before, "TraceOutro": after}


class SerialScope:
    def __init__(self, connect: Callable[[], Link], rate_hz: float) -> None:
        self._connect, self._own_rate_hz = connect, rate_hz
        self._sample_at(rate_hz)
        self.longest_trace_s = _LONGEST_TIMEOUT_S if self._ring_s < _LONGEST_TIMEOUT_S else 0.0
        self._link = Link(lambda data: None)
        self._now_s: Callable[[], float] = time.monotonic
        self._written: dict[str, int] = {}
        self._clock = ScopeClock()
        self._leads_s = deque([0.0], maxlen=9)  # from sending a request to the scope's arming
        self._span_v, self._address, self._count = 0.0, 0, 0
        self._armed_stamp, self._armed_s, self._asked_s = 0, 0.0, 0.0
        self._deadline_s = 0.0
        self._timed_s: float | None = None  # the length that was programmed
        self._cut_short, self._leisure_s = False, 0.0

    def _sample_at(self, rate_hz: float) -> None:
        self._rate_hz, (self._ticks, self._scale) = rate_hz, scope_divider(rate_hz)
        self._period_s = self._ticks * self._scale / SCOPE_CLOCK_HZ
        self._ring_s = (BUFFER_SAMPLES + 2) * self._period_s
        self._applied: tuple[float, dict[str, int]] | None = None

    def close(self) -> None:
        link, self._link = self._link, Link(lambda data: None)
        if self._written.get("TraceMode") == _STREAMING:
            with suppress(DeviceError):
                link.send(b"!")
        link.close()

    async def open(self) -> str:
        self._link, self._now_s = self._connect(), asyncio.get_running_loop().time
        await self.reset()
        reply = await self._command(b"?", 10)
        revision = reply.strip(b"\r").decode("latin-1")
        if revision not in registers.REVISIONS:
            raise DeviceError(f"it calls itself {reply!r}; only the BitScope Micro (BS05) is supported")
        return revision

    async def reset(self) -> None:
        self._written, self._clock, self._link.arrivals, self._applied = {}, ScopeClock(), None, None
        self._link.send(b"!")
        # Old samples may hold any byte, so the reset is over only when the line falls quiet.
        deadline_s = self._now_s() + 2.0
        while self._now_s() < deadline_s:
            heard = await self._link.read(1, PATIENCE_S) + self._link.take()
            if heard.endswith(b"!") and not await self._link.wait_for(1, 0.03):
                return
        raise DeviceError("it keeps sending after a reset; is it a BitScope?")

    async def _command(self, command: bytes, reply_bytes: int = 0) -> bytes:
        """The echo and the reply are awaited together, which saves a waking."""
        self._link.send(command)
        whole = await self._link.arrives(len(command) + reply_bytes, PATIENCE_S)
        echo = self._link.take(len(command))
        if not command.startswith(echo):
            raise DeviceError(f"garbled echo {echo[:16]!r}; check the cable and the hub's power")
        if not whole:
            came = f"{len(echo) + self._link.unread} of {len(command) + reply_bytes} bytes came in time"
            raise DeviceError(f"no answer: {came}; is it a BitScope, and powered?")
        return self._link.take(reply_bytes)

    def _changes(self, wanted: dict[str, int]) -> bytes:
        changed = {name: value for name, value in wanted.items() if self._written.get(name) != value}
        self._written.update(changed)
        return registers.write_commands(changed)

    async def _apply(self, span_v: float, chosen: dict[str, int]) -> None:
        if self._applied == (span_v, chosen):
            return
        low, high = registers.CONVERTER[span_v]
        usual = {"TraceMode": 0, "ClockTicks": self._ticks, "ClockScale": self._scale}
        if changes := self._changes(usual | {"ConverterLo": low, "ConverterHi": high} | _FIXED | chosen):
            await self._command(changes + b">U")
        self._span_v, self._applied = span_v, (span_v, chosen)

    async def _start(self, timeout_s: float) -> float:
        """Starts a trace, and returns the host time at which it began."""
        steps = round(timeout_s / registers.TIMEOUT_STEP_S) if timeout_s <= _LONGEST_TIMEOUT_S else 0
        self._asked_s = self._now_s()
        self._link.coalescer.expect_reply(self._asked_s, self._leisure_s)
        command = self._changes({"Timeout": steps}) + _ARM
        (self._armed_stamp,) = _fields(_ARMED, await self._command(command, _ARMED_BYTES))
        self._link.coalescer.end()
        self._armed_s = self._clock.armed(self._armed_stamp, self._asked_s, self._now_s())
        return self._clock.host_s(self._armed_s)

    async def arm(self, setup: Setup) -> Arming:
        if (rate_hz := setup.rate_hz or self._own_rate_hz) != self._rate_hz:
            self._sample_at(rate_hz)
        self._cut_short, self._timed_s, self._leisure_s, length_s = False, None, setup.leisure_s, self._ring_s
        lead_s = median_high(self._leads_s)
        if setup.trigger_v is not None:
            before = min(STALE_SAMPLES + round(setup.pretrigger_s / self._period_s), BUFFER_SAMPLES // 4)
            trigger = _comparator(setup.trigger_v, setup.on_edge, before, BUFFER_SAMPLES - before)
            await self._apply(setup.span_v, trigger)
            began_s, length_s = await self._start(0.0), float("inf")
        elif setup.end_s is not None and self.longest_trace_s:
            await self._apply(setup.span_v, _NEVER)
            wanted_s = setup.end_s - self._now_s() - lead_s
            self._timed_s = length_s = min(max(wanted_s, self._ring_s), self.longest_trace_s)
            began_s = await self._start(length_s)
        else:
            await self._apply(setup.span_v, _AT_ONCE)
            began_s = await self._start(length_s + 0.001)  # should it not fire at once, the ring is just as full
        if began_s - self._asked_s < _SLOWEST_LEAD_S:
            self._leads_s.append(began_s - self._asked_s)
        self._deadline_s = began_s + length_s + _OVERDUE_S
        took_s = began_s - self._asked_s + lead_s if self._leisure_s else self._now_s() - self._asked_s
        return Arming(began_s + length_s, self._clock.doubt_s, took_s)

    def cut_short(self) -> None:
        self._cut_short = True
        self._link.wake()

    async def _closing(self) -> list[int]:
        """The status, the last sample's stamp and the ring's next address."""
        while not self._link.unread:
            if self._cut_short or self._now_s() >= self._deadline_s:
                self._link.send(b"K")
                # If the trace ended just then, the echo follows the closing packet, and a second packet may too.
                reply = await self._link.read(_CLOSING_BYTES + 1, PATIENCE_S)
                if not reply.startswith(b"K"):
                    await self._link.wait_for(_CLOSING_BYTES, 0.02)
                    self._link.take()
                return _fields(_CLOSING, reply.replace(b"K", b""))
            await self._link.wait_for(1, min(self._deadline_s - self._now_s() + 0.001, 60.0), wakeable=True)
        return _fields(_CLOSING, await self._link.read(_CLOSING_BYTES, PATIENCE_S))

    async def finish(self) -> Trace:
        status, ended, self._address = await self._closing()
        length_s = (ended - self._armed_stamp) % WRAP / SCOPE_CLOCK_HZ
        if length_s > self._now_s() - self._asked_s + 0.05:
            raise DeviceError("its timestamps make no sense; check the cable and the hub's power")
        self._clock.passed(self._armed_s + length_s, self._now_s())
        if self._timed_s and not self._cut_short and abs(length_s - self._timed_s) > _TIMING_FAULT_S:
            self.longest_trace_s = 0.0  # this unit does not end a trace when told to
        self._count = max(STALE_SAMPLES + 1, min(BUFFER_SAMPLES, round(length_s / self._period_s)))
        count = self._count - STALE_SAMPLES
        start_s = self._armed_s + length_s - (count - 1) * self._period_s
        return Trace(count, self._clock.host_s(start_s), start_s, length_s, status == _TRIGGERED)

    async def dump(self) -> Samples:
        command = registers.write_command("SampleAddress", (self._address - self._count) % BUFFER_SAMPLES) + b">A"
        command = self._changes({"DumpCount": self._count}) + command
        self._link.coalescer.expect_dump(self._now_s(), self._count, self._leisure_s > 0)
        codes = await self._command(command, self._count)
        self._link.coalescer.dump_came(self._now_s())
        self._leisure_s = 0.0
        return Samples(codes[STALE_SAMPLES:], self._span_v)

    async def fires(self, span_v: float, level_v: float, within_s: float) -> bool:
        """Whether the comparator finds the input above a level. Nothing is dumped, so it takes a few milliseconds."""
        await self._apply(span_v, _comparator(level_v, False, 0, 1))
        within_s = max(within_s, 16 * self._period_s)
        self._cut_short, self._deadline_s = False, await self._start(within_s) + within_s + 0.01
        return (await self._closing())[0] == _TRIGGERED

    async def start_stream(self, span_v: float) -> None:
        """A stream ignores ClockScale, so the whole divider goes into ClockTicks. `reset` ends it."""
        self._sample_at(self._own_rate_hz)
        clock = {"TraceMode": _STREAMING, "ClockTicks": self._ticks * self._scale, "ClockScale": 1}
        await self._apply(span_v, clock | _AT_ONCE | {"Timeout": 0})
        await self._command(b"T")
        self._link.arrivals = [(self._link.unread, self._now_s())] if self._link.unread else []

    async def read_stream(self, for_s: float) -> tuple[bytes, list[Arrival]]:
        """What comes in that time, and how it came."""
        await self._link.wait_for(1 << 30, for_s, wakeable=True)
        if not await self._link.arrives(1, PATIENCE_S):
            raise DeviceError("its continuous trace brings no samples")
        arrivals, self._link.arrivals = self._link.arrivals or [], []
        return self._link.take(), arrivals
