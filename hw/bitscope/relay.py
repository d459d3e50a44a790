"""Keeps every scope at the work that the mode calls for, and brings failed scopes back. Each has a task of its own."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from gridsniff.dsp.stream import Fields
from gridsniff.hw.backoff import Backoff
from gridsniff.hw.bitscope.comparator import PROBE_S, Comparator
from gridsniff.hw.bitscope.levels import Ranging
from gridsniff.hw.bitscope.member import Member
from gridsniff.hw.bitscope.modes import Modes
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.rate_backoff import RateBackoff
from gridsniff.hw.bitscope.schedule import Plan
from gridsniff.hw.bitscope.scope import BUFFER_SAMPLES, Scope, StreamPiece, Trace, Window
from gridsniff.hw.bitscope.stream import Stream
from gridsniff.hw.bitscope.turns import Turn, Turns
from gridsniff.hw.settings import BitScopeSettings
from gridsniff.hw.source import DeviceError, Report

_LONGEST_WAIT_S = 5.0  # for a trigger; then the noise is fetched, which shows that the scope lives
_SHORTEST_S = 0.004  # a trace that is cut shorter holds nothing that the one before it lacks
_RESET_EVERY = 3  # failures
_REPLAN_S = 1.0  # blind times change slowly
_STEADY_S = 4.0
_IDLE_S = 1.0


class Relay:
    def __init__(
        self,
        members: list[Member],
        settings: BitScopeSettings,
        deliver: Callable[[Window | StreamPiece], None],
        report: Report,
        now_s: Callable[[], float] = time.monotonic,
    ) -> None:
        """`now_s` is the clock of the loop that will run it."""
        self._members, self._settings, self._deliver, self._report = members, settings, deliver, report
        self._modes, self._turns, self._now_s = Modes(settings), Turns(deliver, now_s), now_s
        self._rate_backoff = RateBackoff(settings)
        self._ranging = Ranging(settings.range_v)
        self._stream: Stream | None = None
        self._streamer: Member | None = None
        self._changed, self._stopping = asyncio.Event(), asyncio.Event()
        self._planned_s, self._idle = 0.0, 0

    @property
    def plan(self) -> Plan:
        return self._modes.plan

    def health(self) -> Fields:
        health = self._modes.describe() | {"range_v": self._ranging.span_v, "rearmed": self._turns.rearmed}
        if health["mode"] == "relay" and self._rate_backoff.step:
            health |= {
                "slack_ms": round(1e3 * self._rate_backoff.slack_s(self.plan), 1),
                "eased_to_hz": round(self._rate_backoff.rate_hz),
            }
        if (streamer := self._streamer) and health["mode"] == "stream":
            health |= {"link": streamer.link, "revision": streamer.revision}
        return health | {"scopes": [member.describe() for member in self._members]}

    async def run(self) -> None:
        """Until `stop`. Whatever the scopes hold then is fetched first."""
        async with asyncio.TaskGroup() as tasks:
            keepers = {tasks.create_task(self._keep(member)): member for member in self._members}
            await self._stopping.wait()
            for task, member in keepers.items():
                if member.state != "ok":
                    task.cancel()

    def stop(self) -> None:
        self._stopping.set()
        self._turns.cut_short()
        self._announce()

    def _announce(self) -> None:
        """Wakes the scopes that have nothing to do."""
        if self._idle:
            self._changed.set()
            self._changed.clear()

    async def _await_change(self, longest_s: float | None) -> None:
        self._idle += 1
        with suppress(TimeoutError):
            async with asyncio.timeout(longest_s):
                await self._changed.wait()
        self._idle -= 1

    def _replan(self) -> None:
        modes, self._planned_s = self._modes, self._now_s()
        if any(member.state == "starting" for member in self._members):
            return
        before, did = modes.plan, modes.doing
        working = [member for member in self._members if member.scope]
        keep_time = all(member.scope and member.scope.longest_trace_s for member in working)
        jitter_s = self._turns.measure_jitter() if keep_time else None
        holds = bool(self._stream and self._stream.holds)
        modes.choose([member.blind_s for member in working], jitter_s, holds, self._now_s())
        plan = modes.plan
        if (plan.mode, plan.scopes) != (before.mode, before.scopes) and plan.mode != "starting":
            details = {"mode": plan.mode, "scopes_working": plan.scopes, "scopes_needed": plan.scopes_needed}
            self._report("cover_changed", details | {"reason": modes.reason, "advice": modes.advice})
        if (modes.doing, plan.scopes) != (did, before.scopes):
            self._rate_backoff.start_again()
        if modes.doing != did:
            self._turns.cut_short()
        self._announce()

    async def _keep(self, member: Member) -> None:
        backoff = Backoff(0.25, 15.0)
        while not self._stopping.is_set():
            scope, opened_s = member.make_scope(), self._now_s()
            try:
                await self._work(member, scope)
                return
            except DeviceError as fault:
                if member.state != "failed":
                    self._report("scope_failed", {"link": member.link, "error": str(fault)})
                member.scope, member.state, member.error = None, "failed", str(fault)
                member.faults += 1
                self._replan()
            finally:
                scope.close()
            if self._now_s() - opened_s >= _STEADY_S:
                backoff.reset()
            wait_s = backoff.fail()
            if backoff.failures % _RESET_EVERY == 0 and member.reset_usb():
                self._report("usb_reset", {"link": member.link})
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), wait_s)

    async def _work(self, member: Member, scope: Scope) -> None:
        member.revision, span_v = await scope.open(), self._ranging.span_v
        samples = await member.measure(scope, span_v, self._settings.rate)
        comparator = Comparator(self._settings.trigger_v)
        comparator.observe(samples, False, self._now_s())
        self._ranging.observe(samples, span_v, self._now_s())
        if member.state == "failed":
            self._report("scope_recovered", {"link": member.link})
        member.scope, member.state, member.error = scope, "ok", None
        self._replan()
        again = Backoff(3.0, 3600.0)
        measure_s = self._now_s() + again.fail()
        while not self._stopping.is_set():
            if self._now_s() - self._planned_s > _REPLAN_S:
                self._replan()
            doing, others = self._modes.doing, self._turns.open
            if (rest_s := member.ended_s + member.rest_s - self._now_s()) > 1e-6:
                await asyncio.sleep(rest_s)
            elif doing == "relay":
                await self._capture_in_relay(member, scope)
            elif doing == "trigger" and not any(turn.tracing for turn in others):
                await self._capture_on_trigger(member, scope, comparator)
            elif doing == "stream" and not others and isinstance(scope, SerialScope):
                await self._run_stream(member, scope)
            elif doing == "stream" and self._nearly_enough and self._now_s() >= measure_s:
                await self._measure_again(member, scope)
                measure_s = self._now_s() + again.fail()
            else:
                await self._await_change(_IDLE_S if doing == "stream" else None)
                continue
            self._announce()

    @property
    def _nearly_enough(self) -> bool:
        return self.plan.scopes > 2 and 2 * self.plan.scopes >= self.plan.scopes_needed

    async def _measure_again(self, member: Member, scope: Scope) -> None:
        """A host that was busy at the start makes the scopes seem too slow for a relay, and a stream never corrects that."""
        before_s = member.blind_s
        await member.measure(scope, self._ranging.span_v, self._settings.rate)
        if (streamer := self._streamer) and member.blind_s < min(0.9 * before_s, streamer.blind_s):
            streamer.blind_times_s.extend([member.blind_s] * len(streamer.blind_times_s))
            streamer.rest_s = member.rest_s
        self._replan()

    async def _fetch(
        self, member: Member, turn: Turn, span_v: float, doing: str, rate_hz: float
    ) -> tuple[Trace, Window]:
        if self._modes.doing != doing or self._stopping.is_set():  # since the scope was armed
            turn.scope.cut_short()
        trace = await turn.scope.finish()
        turn.tracing, member.ended_s = False, trace.start_s + trace.sample_count / rate_hz
        self._announce()
        samples = await turn.scope.dump()
        lowered_hz = None if rate_hz == self._settings.rate else rate_hz
        window = Window(member.link, samples, trace.start_s, trace.own_start_s, doing == "trigger", lowered_hz)
        if trace.length_s > _SHORTEST_S:
            turn.window = window
        member.windows += 1
        self._ranging.observe(samples, span_v, trace.start_s)
        return trace, window

    def _note_blind_time(self, member: Member, trace: Trace, arming_s: float) -> None:
        if trace.sample_count > BUFFER_SAMPLES // 2 and not member.rest_s:
            member.blind_times_s.append(self._now_s() - member.ended_s + arming_s / 2)

    async def _capture_in_relay(self, member: Member, scope: Scope) -> None:
        span_v, member.trigger_v, plan = self._ranging.span_v, None, self.plan
        rate_hz, stagger_s = self._settings.rate, plan.stagger_s
        if may_back_off := scope.longest_trace_s and not member.rest_s:
            rate_hz, stagger_s = self._rate_backoff.rate_hz, stagger_s + self._rate_backoff.longer_s
        with self._turns.take(scope) as turn:
            arming = await self._turns.arm_in_relay(turn, span_v, rate_hz, stagger_s, may_repeat=not member.rest_s)
            if may_back_off and plan.slack_s:
                self._rate_backoff.note(plan, turn.spare_s, self._now_s())
            trace, _ = await self._fetch(member, turn, span_v, "relay", rate_hz)
        self._note_blind_time(member, trace, arming.took_s)

    async def _capture_on_trigger(self, member: Member, scope: Scope, comparator: Comparator) -> None:
        span_v = self._ranging.span_v
        with self._turns.take(scope) as turn:
            if isinstance(scope, SerialScope) and not member.rest_s:  # one that rests would do so after each probe
                await comparator.probe(partial(scope.fires, span_v, within_s=PROBE_S), self._now_s())
            member.trigger_v = comparator.level_v
            arming = await scope.arm(comparator.setup(span_v))
            giving_up = asyncio.get_running_loop().call_later(_LONGEST_WAIT_S, scope.cut_short)
            try:
                trace, window = await self._fetch(member, turn, span_v, "trigger", self._settings.rate)
            finally:
                giving_up.cancel()
        self._note_blind_time(member, trace, arming.took_s)
        comparator.observe(window.samples, trace.fired, self._now_s())

    async def _run_stream(self, member: Member, scope: SerialScope) -> None:
        insisted, started_s = self._settings.mode == "stream", self._now_s()
        stream = Stream(member.link, self._settings.rate, self._ranging, self._deliver, insisted)

        def wanted() -> bool:
            if stream.holds and self.plan.mode != "stream":
                self._replan()
            return self._modes.doing == "stream" and not self._stopping.is_set()

        self._stream, self._streamer, member.trigger_v = stream, member, None
        try:
            with self._turns.take(scope):
                refusal = await stream.run(scope, wanted)
        finally:
            self._stream = self._streamer = None
        if refusal and insisted:
            raise DeviceError(f"{refusal}; lower rate, or leave mode out")
        if refusal:
            self._modes.refuse_stream(refusal, self._now_s() - started_s, self._now_s())
            self._replan()
