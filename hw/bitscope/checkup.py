"""Measures one scope for `doctor`."""

import math
from contextlib import closing
from dataclasses import dataclass

from gridsniff.hw.bitscope.levels import Ranging, spread
from gridsniff.hw.bitscope.member import Member
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.scope import Scope, Setup
from gridsniff.hw.bitscope.stream import Stream
from gridsniff.hw.settings import BitScopeSettings

_MEASUREMENTS = 3  # of the blind time, to which a busy host only ever adds


@dataclass(frozen=True)
class Checkup:
    revision: str
    blind_s: float
    keeps_time: bool
    span_v: float
    noise_v: float
    clipping: float
    stream_refusal: str | None  # why the continuous trace will not do


async def _try_stream(scope: Scope, rate_hz: float, span_v: float) -> str | None:
    if not isinstance(scope, SerialScope):
        return "BitLib has no continuous trace"
    stream = Stream("", rate_hz, Ranging(span_v), lambda piece: None)
    return await stream.run(scope, lambda: not stream.holds)


async def check_scope(scope: Scope, settings: BitScopeSettings) -> Checkup:
    ranging, member = Ranging(settings.range_v), Member("", lambda: scope)
    with closing(scope):
        revision = await scope.open()
        blind_s = math.inf
        for _ in range(_MEASUREMENTS):
            await member.measure(scope, ranging.span_v, settings.rate)
            blind_s = min(blind_s, member.blind_s)
        clipping, noises_v = [], []
        for _ in range(4):
            await scope.arm(Setup(span_v := ranging.span_v))
            trace = await scope.finish()
            samples = await scope.dump()
            ranging.observe(samples, span_v, trace.start_s)
            noises_v.append(spread(samples).noise_v)
            clipping.append(samples.clipped / len(samples.codes) if span_v == ranging.span_v else 0.0)
        refusal = await _try_stream(scope, settings.rate, ranging.span_v)
    keeps_time = bool(scope.longest_trace_s)
    return Checkup(revision, blind_s, keeps_time, ranging.span_v, min(noises_v), max(clipping), refusal)
