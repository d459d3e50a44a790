"""Measures one scope for `doctor`."""

import asyncio
from contextlib import aclosing, closing
from dataclasses import dataclass

from gridsniff.hw.bitscope.levels import Levels
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.relay import measure_blind_time
from gridsniff.hw.bitscope.scope import Scope, Setup, Window
from gridsniff.hw.bitscope.stream import checked_stream
from gridsniff.hw.settings import BitScopeSettings
from gridsniff.hw.source import DeviceError


@dataclass(frozen=True)
class Checkup:
    revision: str
    blind_s: float
    span_v: float
    noise_v: float
    clipping: float
    stream_hz: float | None  # where the continuous trace keeps its rate
    stream_error: str | None


async def _try_stream(scope: Scope, rate_hz: float, span_v: float) -> tuple[float | None, str | None]:
    if not isinstance(scope, SerialScope):
        return None, "BitLib has no continuous trace"
    try:
        async with aclosing(checked_stream(scope, rate_hz, span_v)) as stream:
            blocks = [await anext(stream) for _ in range(2)]
    except DeviceError as fault:
        return None, str(fault)
    return blocks[-1].rate_hz, None


async def check_scope(scope: Scope, settings: BitScopeSettings) -> Checkup:
    levels = Levels(settings.range_v, None)
    with closing(scope):
        revision = await scope.open()
        blind_s, _ = await measure_blind_time(scope, Setup(levels.span_v), settings.rate)
        clipping = []
        for _ in range(4):
            setup = Setup(levels.span_v)
            trace = await scope.trace(setup, asyncio.Event())
            volts, clipped = await scope.dump()
            levels.observe(Window("", volts, trace.start_s, None, clipped), setup.span_v)
            clipping.append(clipped / len(volts) if setup.span_v == levels.span_v else 0.0)
        stream = await _try_stream(scope, settings.rate, levels.span_v)
    return Checkup(revision, blind_s, levels.span_v, levels.noise_v, max(clipping), *stream)
