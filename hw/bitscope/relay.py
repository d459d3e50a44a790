"""Arms scopes in turn, hands their windows on in order, and brings failed scopes back."""

import asyncio
import statistics
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from gridsniff.dsp.stream import Fields
from gridsniff.hw.backoff import Backoff
from gridsniff.hw.bitscope.levels import Levels
from gridsniff.hw.bitscope.schedule import Plan, make_plan
from gridsniff.hw.bitscope.scope import BUFFER_SAMPLES, Scope, Setup, Trace, Window
from gridsniff.hw.settings import BitScopeSettings
from gridsniff.hw.source import DeviceError, Report

_PRETRIGGER_S = 0.003  # a whole chirp, should only its end fire the trigger
_LONGEST_WAIT_S = 5.0  # for a trigger; then the noise is fetched, which shows that the scope lives
_SLOW_ARMING_S = 0.025
_RESET_EVERY = 3  # failures
_REPLAN_S = 0.2  # blind times change slowly
_STEADY_WINDOWS = 20


@dataclass(eq=False)
class Member:
    link: str
    make_scope: Callable[[], Scope]
    reset_usb: Callable[[], bool] = lambda: False
    state: str = "starting"
    revision: str | None = None
    error: str | None = None
    windows: int = 0
    faults: int = 0
    blind_times_s: deque[float] = field(default_factory=lambda: deque(maxlen=9))
    rest_s: float = 0.0  # for a scope that will not arm until so long after a trace

    @property
    def blind_s(self) -> float:
        return statistics.median(tuple(self.blind_times_s))

    def describe(self) -> Fields:
        shown: Fields = {
            name: getattr(self, name) for name in ("link", "state", "revision", "error", "windows", "faults")
        }
        return shown | {"blind_ms": round(1e3 * self.blind_s, 1) if self.blind_times_s else None}


@dataclass
class _Turn:
    setup: Setup
    cancel: asyncio.Event = field(default_factory=asyncio.Event)
    tracing: bool = True
    done: bool = False
    window: Window | None = None


async def measure_blind_time(scope: Scope, setup: Setup, rate_hz: float) -> tuple[float, bool]:
    """From captures back to back: the blind time, and whether the scope spends it before it will arm."""
    traces: list[Trace] = []
    for _ in range(3):
        traces.append(await scope.trace(setup, asyncio.Event()))
        if len(traces) < 3:
            await scope.dump()
    starts_s = [trace.start_s if trace.own_start_s is None else trace.own_start_s for trace in traces]
    blind_s = min(starts_s[n + 1] - starts_s[n] - traces[n].count / rate_hz for n in range(2))
    return blind_s, min(trace.arming_s for trace in traces[1:]) > _SLOW_ARMING_S


class Relay:
    def __init__(
        self, members: list[Member], settings: BitScopeSettings, deliver: Callable[[Window], None], report: Report
    ) -> None:
        self._members, self._settings, self._deliver, self._report = members, settings, deliver, report
        self._window_s = BUFFER_SAMPLES / settings.rate
        self._levels = Levels(settings.range_v, settings.trigger_v)
        self._ready: deque[asyncio.Future[_Turn]] = deque()
        self._turns: deque[_Turn] = deque()
        self._changed = asyncio.Event()
        self.plan = Plan("starting", 0, 0)

    def health(self) -> Fields:
        plan = self.plan
        return {
            "mode": plan.mode,
            "scopes": [member.describe() for member in self._members],
            "scopes_working": plan.scopes,
            "scopes_needed": plan.scopes_needed,
            "overlap_ms": round(1e3 * (self._window_s - plan.stagger_s), 1) if plan.mode == "relay" else None,
            "range_v": self._levels.span_v,
            "advice": self._advice(),
        }

    def _advice(self) -> str | None:
        missing = self.plan.scopes_needed - self.plan.scopes
        if missing <= 0:
            return None
        return f"{self.plan.scopes_needed} scopes would close the gap: add {missing}"

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for member in self._members:
                tasks.create_task(self._keep(member))
            await self._dispatch()

    async def _next_change(self) -> None:
        await self._changed.wait()
        self._changed.clear()

    def _replan(self) -> None:
        before = self.plan
        blind_times_s = [member.blind_s for member in self._members if member.state == "ok"]
        self.plan = plan = make_plan(self._window_s, blind_times_s, self._settings.mode, before.mode)
        if (plan.mode, plan.scopes) != (before.mode, before.scopes):
            details = {"mode": plan.mode, "scopes_working": plan.scopes, "scopes_needed": plan.scopes_needed}
            self._report("cover_changed", details | {"advice": self._advice()})
            for turn in self._turns if plan.mode == "relay" else ():
                turn.cancel.set()

    async def _dispatch(self) -> None:
        loop = asyncio.get_running_loop()
        armed_s = planned_s = -float("inf")
        while any(member.state == "starting" for member in self._members):
            await self._next_change()
        while True:
            working = sum(member.state == "ok" for member in self._members)
            if working != self.plan.scopes or loop.time() - planned_s > _REPLAN_S:
                self._replan()
                planned_s = loop.time()
            triggered = self.plan.mode == "trigger"
            if not self._ready or (triggered and any(turn.tracing for turn in self._turns)):
                await self._next_change()
                continue
            if not triggered:
                # The loop's timers round up to a millisecond.
                await asyncio.sleep(armed_s + self.plan.stagger_s - loop.time() - 0.0005)
            levels = self._levels
            turn = _Turn(Setup(levels.span_v, levels.trigger_v, _PRETRIGGER_S) if triggered else Setup(levels.span_v))
            if triggered:
                loop.call_later(_LONGEST_WAIT_S, turn.cancel.set)
            self._turns.append(turn)
            self._ready.popleft().set_result(turn)
            armed_s = loop.time()

    async def _keep(self, member: Member) -> None:
        backoff = Backoff(0.25, 15.0)
        while True:
            scope, windows = member.make_scope(), member.windows
            try:
                await self._work(member, scope)
            except DeviceError as fault:
                if member.state != "failed":
                    self._report("scope_failed", {"link": member.link, "error": str(fault)})
                member.state, member.error = "failed", str(fault)
                member.faults += 1
                self._changed.set()
            finally:
                scope.close()
            if member.windows - windows >= _STEADY_WINDOWS:
                backoff.reset()
            wait_s = backoff.fail()
            if backoff.failures % _RESET_EVERY == 0 and member.reset_usb():
                self._report("usb_reset", {"link": member.link})
            await asyncio.sleep(wait_s)

    async def _work(self, member: Member, scope: Scope) -> None:
        loop, rate_hz = asyncio.get_running_loop(), self._settings.rate
        member.revision = await scope.open()
        setup = Setup(self._levels.span_v)
        blind_s, rests = await measure_blind_time(scope, setup, rate_hz)
        ended_s = loop.time()
        volts, clipped = await scope.dump()
        self._levels.observe(Window(member.link, volts, ended_s, None, clipped), setup.span_v)
        member.blind_times_s.extend([blind_s] * 9)
        member.rest_s = blind_s if rests else 0.0
        if member.state == "failed":
            self._report("scope_recovered", {"link": member.link})
        member.state, member.error = "ok", None
        while True:
            await asyncio.sleep(ended_s + member.rest_s - loop.time())
            self._ready.append(granted := loop.create_future())
            self._changed.set()
            turn = await granted
            try:
                trace = await scope.trace(turn.setup, turn.cancel)
                turn.tracing = False
                self._changed.set()
                volts, clipped = await scope.dump()
                turn.window = Window(member.link, volts, trace.start_s, trace.own_start_s, clipped)
            finally:
                self._finish(turn)
            member.windows += 1
            ended_s = trace.start_s + trace.count / rate_hz
            if trace.count > BUFFER_SAMPLES // 2 and not rests:
                member.blind_times_s.append(loop.time() - ended_s + trace.arming_s / 2)

    def _finish(self, turn: _Turn) -> None:
        turn.tracing, turn.done = False, True
        while self._turns and self._turns[0].done:
            oldest = self._turns.popleft()
            if oldest.window:
                self._levels.observe(oldest.window, oldest.setup.span_v)
                self._deliver(oldest.window)
