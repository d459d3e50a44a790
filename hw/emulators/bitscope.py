"""A BitScope Micro, byte for byte: its registers, ring, trigger and timestamps, behind a link with USB's jitter."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.stream import Array
from gridsniff.hw.bitscope import registers
from gridsniff.hw.bitscope.scope import BUFFER_SAMPLES
from gridsniff.hw.emulators.line import Line
from gridsniff.hw.settings import SCOPE_CLOCK_HZ

_SPANS_V = {converter: span_v for span_v, converter in registers.CONVERTER.items()}
_STEP_S = 0.01
_STREAM_STEP_S = 0.004
_STALE_SAMPLES = 32
_TTY_BYTES = 4095  # with so many unread, the host stops taking more
_STREAMING = 2


@dataclass(frozen=True)
class Unit:
    """One scope's own faults and habits."""

    clock_ppm: float = 0.0
    gain: float = 1.0
    offset_v: float = 0.0
    noise_steps: float = 0.3
    first_stamp: int = 0
    blind_s: float = 0.1
    blind_while: str = "dumping"  # or "arming": the dump is quick, and the next trace is held back
    latency_s: float = 0.0015  # the most, each way
    stream_bytes_per_s: float = 1e6
    revision: str = "BS000501"
    comparator_v: float = 0.0  # how far above its setting the trigger level lies
    dump_piece: int = 2048  # bytes that reach the host together
    obeys_timeout: bool = True

    @classmethod
    def drawn(cls, seed: int) -> "Unit":
        """An ordinary unit, whose timestamps wrap within 20 s."""
        chance = np.random.default_rng(seed)
        stamp = (1 << 32) - int(chance.uniform(1, 20) * SCOPE_CLOCK_HZ)
        errors = chance.uniform(-50, 50), chance.uniform(0.95, 1.05), chance.uniform(-0.05, 0.05)
        revision, comparator_v = registers.REVISIONS[seed % 2], chance.uniform(-0.05, 0.05)
        return cls(*errors, first_stamp=stamp, revision=revision, comparator_v=comparator_v)


class _Wire:
    """Delays what is sent by a random time, and keeps its order."""

    def __init__(self, deliver: Callable[[bytes], None], latency_s: float, chance: np.random.Generator) -> None:
        self._deliver, self._latency_s, self._chance = deliver, latency_s, chance
        self._due_s = 0.0

    def send(self, data: bytes) -> None:
        loop = asyncio.get_running_loop()
        self._due_s = max(self._due_s + 1e-6, loop.time() + self._chance.uniform(0.1, 1) * self._latency_s)
        loop.call_at(self._due_s, self._deliver, data)


class EmulatedScope:
    def __init__(
        self,
        line: Line,
        unit: Unit,
        send: Callable[[bytes], None],
        epoch_s: float,
        seed: int = 0,
        unread: Callable[[], int] = lambda: 0,
    ) -> None:
        """`epoch_s` is the loop's time at the line's zero; `unread` counts the bytes that the host has left waiting."""
        self._line, self._unit, self._epoch_s, self._unread = line, unit, epoch_s, unread
        self._chance = np.random.default_rng(seed)
        self._out = _Wire(send, unit.latency_s, self._chance)
        self.receive = _Wire(self._execute, unit.latency_s, self._chance).send
        self._reset()
        self._ring = np.zeros(BUFFER_SAMPLES, np.uint8)
        self._data = self._address = self._pointer = 0
        self._span_v, self._trigger_v = 11.0, 0.0
        self._armed_s: float | None = None
        self._ended_s = -1.0
        self._job: asyncio.Task[None] | None = None
        self.fault: str | None = None  # "silent" or "babbling"

    def _reset(self) -> None:
        """No document says what a reset keeps, so it keeps nothing."""
        self._memory = bytearray(256)
        self._memory[registers.REGISTERS["DigitalEnable"][0]] = 0xFF

    def _now_s(self) -> float:
        return asyncio.get_running_loop().time() - self._epoch_s

    def _register(self, name: str) -> int:
        address, size = registers.REGISTERS[name]
        return int.from_bytes(self._memory[address : address + size], "little")

    @property
    def _period_s(self) -> float:
        ticks = max(15, self._register("ClockTicks"))
        if self._register("TraceMode") == _STREAMING:
            return ticks / self._clock_hz
        return min(ticks, 40) * max(1, self._register("ClockScale")) / self._clock_hz

    @property
    def _clock_hz(self) -> float:
        return SCOPE_CLOCK_HZ * (1 + self._unit.clock_ppm * 1e-6)

    def _stamp(self, time_s: float) -> bytes:
        return b"%08x\r" % ((self._unit.first_stamp + round(time_s * self._clock_hz)) % (1 << 32))

    def _send(self, data: bytes) -> None:
        if self.fault != "silent":
            self._out.send(self._chance.bytes(len(data) + 7) if self.fault else data)

    def stop(self) -> None:
        if self._job:
            self._job.cancel()
        self._armed_s = None

    def _execute(self, commands: bytes) -> None:
        self._send(commands)
        for command in commands.decode("latin-1"):
            if command in "0123456789abcdef":
                self._data = (self._data << 4 | int(command, 16)) & 0xFF
            elif command == "[":
                self._data = 0
            elif command == "@":
                self._address = self._data
            elif command in "szn":
                if command != "n":
                    self._memory[self._address] = self._data
                self._address = (self._address + (command != "s")) & 0xFF
            else:
                self._act(command)

    def _act(self, command: str) -> None:
        jobs = {"D": self._trace, "A": self._dump, "T": self._stream}
        if command in jobs or command == "!":
            self.stop()
        if command in jobs:
            self._job = asyncio.create_task(jobs[command]())
        elif command == "!":
            self._reset()
        elif command == "?":
            self._send(b"\r%s\r" % self._unit.revision.encode())
        elif command == "p":
            self._send(b"\r%02x\r" % self._memory[self._address])
        elif command == ">":
            self._pointer = self._register("SampleAddress") % BUFFER_SAMPLES
        elif command == "U":
            self._span_v = _SPANS_V.get((self._register("ConverterLo"), self._register("ConverterHi")), 11.0)
            set_v = self._register("TriggerLevel") / 65536 * registers.TRIGGER_SPAN_V - registers.TRIGGER_ZERO_V
            self._trigger_v = set_v + self._unit.comparator_v
        elif command == "K" and self._armed_s is not None:
            self._close(b"03", max(1, int((self._now_s() - self._armed_s) / self._period_s)))
            self.stop()

    def _volts(self, start_s: float, count: int) -> Array:
        return self._line.sample(start_s, self._period_s, count) * self._unit.gain + self._unit.offset_v

    def _codes(self, start_s: float, count: int) -> Array:
        noise = self._unit.noise_steps * self._chance.standard_normal(count, np.float32)
        codes: Array = np.clip(self._volts(start_s, count) * (256 / self._span_v) + 128 + noise, 0, 255).astype(
            np.uint8
        )
        return codes

    async def _until(self, time_s: float) -> None:
        await asyncio.sleep(time_s - self._now_s())

    async def _find_trigger(self, armed_s: float, position: int, limit: float) -> int | None:
        false, true = 2 * self._register("TriggerIntro"), 2 * max(1, self._register("TriggerOutro"))
        if self._register("TriggerMask") == 0xFF:  # always true: a level at once, and never an edge
            return None if false else position
        step = round(min(_STEP_S / self._period_s, limit + 1))
        while position < limit:
            await self._until(armed_s + position * self._period_s)
            above = self._volts(armed_s + position * self._period_s, step + false + true) > self._trigger_v
            runs = np.lib.stride_tricks.sliding_window_view(above, false + true)
            if len(hits := np.flatnonzero(runs[:, false:].all(axis=1) & ~runs[:, :false].any(axis=1))):
                return position + int(hits[0]) + false + true
            position += step
        return None

    async def _trace(self) -> None:
        if self._unit.blind_while == "arming":
            await self._until(self._ended_s + self._unit.blind_s)
        self._armed_s = armed_s = self._now_s()
        self._send(b"02\r" + self._stamp(armed_s))
        timeout_s = self._register("Timeout") * registers.TIMEOUT_STEP_S * SCOPE_CLOCK_HZ / self._clock_hz
        limit = timeout_s / self._period_s if timeout_s and self._unit.obeys_timeout else np.inf
        trigger = await self._find_trigger(armed_s, self._register("TraceIntro"), limit)
        if trigger is None and limit == np.inf:
            return  # it runs on until it is cancelled
        wanted = np.inf if trigger is None else trigger + self._register("TraceOutro")
        count = max(1, int(min(wanted, limit)))
        await self._until(armed_s + count * self._period_s)
        self._close(b"00" if wanted <= limit else b"01", count)

    def _close(self, status: bytes, count: int) -> None:
        assert self._armed_s is not None
        kept = min(count, BUFFER_SAMPLES)
        self._ended_s = self._armed_s + count * self._period_s
        self._pointer = (self._pointer + count) % BUFFER_SAMPLES
        self._send(status + b"\r" + self._stamp(self._ended_s) + b"%08x\r" % self._pointer)
        codes = self._codes(self._ended_s - (kept - 1) * self._period_s, kept)
        self._ring.put(np.arange(self._pointer - kept, self._pointer), codes, mode="wrap")
        self._armed_s = None

    async def _dump(self) -> None:
        count = self._register("DumpCount") * self._register("DumpRepeat")
        data = self._ring.take(np.arange(self._pointer, self._pointer + count), mode="wrap").tobytes()
        data = self._chance.bytes(min(count, _STALE_SAMPLES)) + data[_STALE_SAMPLES:]
        # Four trips over the link make up the rest of the blind time.
        whole_s = self._unit.blind_s - 2.2 * self._unit.latency_s if self._unit.blind_while == "dumping" else 0.01
        start_s, piece = self._now_s(), self._unit.dump_piece
        for first in range(0, count, piece):
            await self._until(start_s + min(first + piece, count) / BUFFER_SAMPLES * whole_s)
            while self._unread() >= _TTY_BYTES:
                await asyncio.sleep(0.001)
                start_s += 0.001
            self._send(data[first : first + piece])

    async def _stream(self) -> None:
        """Samples that the link cannot carry, or the host does not take, are dropped with nothing to show it."""
        time_s, step = self._now_s(), max(1, round(_STREAM_STEP_S / self._period_s))
        while self._register("TraceMode") == _STREAMING:
            await self._until(time_s + step * self._period_s)
            codes = self._codes(time_s, step)
            if self._register("DigitalEnable"):  # the logic inputs take every other byte
                codes[1::2] = 0
            carried = round(self._unit.stream_bytes_per_s * step * self._period_s)
            if data := codes[: max(0, min(carried, _TTY_BYTES - self._unread()))].tobytes():
                self._send(data)
            time_s += step * self._period_s
