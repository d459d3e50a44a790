"""One scope's standing in a relay, and how its blind time is measured."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from gridsniff.dsp.stream import Fields
from gridsniff.hw.bitscope.scope import BUFFER_SAMPLES, Samples, Scope, Setup

_SLOW_ARMING_S = 0.025
_BLIND_TIMES = 16


@dataclass(eq=False)
class Member:
    link: str
    make_scope: Callable[[], Scope]
    reset_usb: Callable[[], bool] = lambda: False
    scope: Scope | None = None  # while it works
    state: str = "starting"
    revision: str | None = None
    error: str | None = None
    windows: int = 0
    faults: int = 0
    blind_times_s: deque[float] = field(default_factory=lambda: deque(maxlen=_BLIND_TIMES))
    rest_s: float = 0.0  # for a scope that will not arm until so long after a trace
    ended_s: float = 0.0  # its last trace
    trigger_v: float | None = None

    @property
    def blind_s(self) -> float:
        """The lower quartile, since the host's stalls only ever add to it."""
        times_s = sorted(self.blind_times_s)
        return times_s[len(times_s) // 4]

    def describe(self) -> Fields:
        names = ("link", "state", "revision", "error", "windows", "faults", "trigger_v")
        blind_ms = round(1e3 * self.blind_s, 1) if self.blind_times_s else None
        return {name: getattr(self, name) for name in names} | {"blind_ms": blind_ms}

    async def measure(self, scope: Scope, span_v: float, rate_hz: float) -> Samples:
        """Three captures back to back, which also show whether the scope can time a trace. Returns the last."""
        now, spans_s, armings_s = asyncio.get_running_loop().time, [], []
        for number in range(1, 4):
            arming = await scope.arm(Setup(span_v, now() + BUFFER_SAMPLES / rate_hz + 0.004 * number))
            trace = await scope.finish()
            self.ended_s, samples = now(), await scope.dump()
            end_s = (trace.start_s if trace.own_start_s is None else trace.own_start_s) + trace.sample_count / rate_hz
            spans_s.append((end_s - trace.length_s, end_s))
            armings_s.append(arming.took_s)
        blind_s = min(spans_s[n + 1][0] - spans_s[n][1] for n in range(2))
        self.blind_times_s.extend([blind_s] * _BLIND_TIMES)
        self.rest_s = blind_s if min(armings_s[1:]) > _SLOW_ARMING_S else 0.0
        return samples
