"""The scopes' turns at the line: when each window is to end, and handing them on in that order.

A scope is armed as soon as its dump is over, with its trace set to end one stagger after the turn before. Its
timestamp then shows when it will really end. If that is too late it is armed again, or if there is no time for that,
the host ends it. The next turn follows the real end, so errors do not add up.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from gridsniff.hw.bitscope.scope import BUFFER_SAMPLES, Arming, Scope, Setup, Window

_SPARE_OVERLAP_S = 0.0004  # a window may take this much from the least overlap before it is armed again
_FIRST_JITTER_S = 0.002
_ATTEMPTS = 4
_CUT_EARLY_S = 0.001  # and the jitter: an early end costs some slack, a late one a gap
_RESERVE_S = 0.024  # for arming again; spare time beyond it lets the confirmation wait for another scope's waking
_TIMER_STEP_S = 0.0005  # the loop's timers round up to a millisecond


@dataclass(eq=False, slots=True)
class Turn:
    scope: Scope
    when_done: Callable[[], None]
    end_s: float = -math.inf  # as planned, and then as the scope confirmed it
    spare_s: float = 0.0  # how much later it could have been armed
    cut: asyncio.TimerHandle | None = None
    tracing: bool = True
    done: bool = False
    window: Window | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.tracing, self.done = False, True
        if self.cut:
            self.cut.cancel()
        self.when_done()


class Turns:
    def __init__(self, deliver: Callable[[Window], None], now_s: Callable[[], float]) -> None:
        self._deliver, self._now_s = deliver, now_s
        self.open: deque[Turn] = deque()
        self._newest: Turn | None = None
        self._strays_s = deque([_FIRST_JITTER_S], maxlen=64)
        self.jitter_s = _FIRST_JITTER_S
        self.rearmed = 0

    def measure_jitter(self) -> float:
        """Nine windows in ten stray less than this. The rest met a stall, which no overlap would cover."""
        self.jitter_s = sorted(self._strays_s)[len(self._strays_s) * 9 // 10]
        return self.jitter_s

    def cut_short(self) -> None:
        for turn in self.open:
            if turn.tracing:
                turn.scope.cut_short()

    def take(self, scope: Scope) -> Turn:
        self.open.append(turn := Turn(scope, self._hand_on))
        return turn

    def _hand_on(self) -> None:
        while self.open and self.open[0].done:
            if window := self.open.popleft().window:
                self._deliver(window)

    async def arm_in_relay(
        self, turn: Turn, span_v: float, rate_hz: float, stagger_s: float, may_repeat: bool
    ) -> Arming:
        scope, ring_s, now = turn.scope, BUFFER_SAMPLES / rate_hz, self._now_s
        before, self._newest = self._newest or Turn(scope, self._hand_on), turn
        turn.end_s = max(before.end_s + stagger_s, now() + ring_s)
        if (wait_s := turn.end_s - max(scope.longest_trace_s, ring_s) - now() - _TIMER_STEP_S) > 0:
            await asyncio.sleep(wait_s)
        for attempt in range(1, _ATTEMPTS + 1):
            wanted_s, now_s = before.end_s + stagger_s, now()
            spare_s = wanted_s - now_s - ring_s
            in_time = scope.longest_trace_s and spare_s > self.jitter_s
            leisure_s = min(max(0.0, spare_s - _RESERVE_S), stagger_s / 2) if in_time else 0.0
            arming = await scope.arm(Setup(span_v, max(wanted_s, now_s), rate_hz=rate_hz, leisure_s=leisure_s))
            if in_time:
                self._strays_s.append(abs(arming.end_s - wanted_s) + arming.doubt_s / 2)
            if attempt == 1:
                turn.spare_s = spare_s - arming.took_s / 2
            due_s = before.end_s + stagger_s  # the scope before may have confirmed its end meanwhile
            late = arming.end_s + arming.doubt_s / 2 - due_s > self.jitter_s + _SPARE_OVERLAP_S
            # Cancelling and arming take a round trip each, which may be as slow as the last one was.
            if not (late and may_repeat and due_s - now() - ring_s > 2 * arming.took_s + self.jitter_s):
                break
            if attempt < _ATTEMPTS:
                self.rearmed += 1
                scope.cut_short()
                await scope.finish()
        turn.end_s = arming.end_s
        if late and in_time:
            turn.end_s = due_s - _CUT_EARLY_S - self.jitter_s
            turn.cut = asyncio.get_running_loop().call_at(turn.end_s, scope.cut_short)
        return arming
