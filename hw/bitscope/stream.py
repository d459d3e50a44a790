"""One scope's continuous trace. The bytes carry no count, so only the host's clock can tell the rate and the losses."""

import asyncio
import time
from collections.abc import AsyncGenerator, Generator
from contextlib import closing

from gridsniff.dsp.stream import Fields, SampleBlock
from gridsniff.dsp.units import format_hz
from gridsniff.hw import usb
from gridsniff.hw.bitscope.link import open_serial
from gridsniff.hw.bitscope.protocol import SerialScope, to_volts
from gridsniff.hw.settings import SCOPE_CLOCK_HZ, BitScopeSettings, scope_divider
from gridsniff.hw.source import DeviceError

_PIECE_S, _PIECES = 0.02, 25  # the rate is judged, and samples are released, every half second
_TOLERANCE = 0.03
_JITTER_S = 0.004
_DEFAULT_SPAN_V = 5.2


async def _half_second(scope: SerialScope, rate_hz: float) -> tuple[bytes, list[tuple[int, float]]]:
    """The bytes, and how many had come by each of several host times."""
    loop, data, arrivals = asyncio.get_running_loop(), bytearray(), []
    end_s = loop.time() + _PIECE_S * _PIECES
    while loop.time() < end_s:
        data += await scope.read_stream(round(_PIECE_S * rate_hz))
        arrivals.append((len(data), loop.time()))
    return bytes(data), arrivals


async def checked_stream(scope: SerialScope, rate_hz: float, span_v: float) -> AsyncGenerator[SampleBlock, None]:
    """Block times are host times."""
    await scope.start_stream(span_v)
    started_s = asyncio.get_running_loop().time()
    data, arrivals = await _half_second(scope, rate_hz)
    got_hz, undivided_hz = len(data) / (arrivals[-1][1] - started_s), SCOPE_CLOCK_HZ / scope_divider(rate_hz)[0]
    if abs(got_hz / undivided_hz - 1) < _TOLERANCE:  # this scope ignores ClockScale
        rate_hz = undivided_hz
    index, expected_s = 0, None
    while True:
        # A piece can be late but never early, so the earliest shows when the first sample was taken.
        start_s = min(time_s - count / rate_hz for count, time_s in arrivals)
        late_s = 0.0 if expected_s is None else start_s - expected_s
        if abs(got_hz / rate_hz - 1) > _TOLERANCE:
            raise DeviceError(
                f"the stream brings {format_hz(round(got_hz, -3), 'S/s')}, not {format_hz(rate_hz, 'S/s')}; "
                "lower rate, or leave mode out and use scopes in relay"
            )
        lost = round(late_s * rate_hz) if late_s > _JITTER_S else 0
        volts, clipped = to_volts(data, span_v)
        yield SampleBlock(volts, rate_hz, 0.0, "V", index + lost, start_s, lost, clipped)
        index, expected_s, before = index + lost + len(data), start_s + len(data) / rate_hz, (len(data), start_s)
        data, arrivals = await _half_second(scope, rate_hz)
        got_hz = before[0] / (min(time_s - count / rate_hz for count, time_s in arrivals) - before[1])


class StreamSource:
    def __init__(self, link: str, settings: BitScopeSettings) -> None:
        self._link, self._settings = link, settings
        self._health: Fields = {"mode": "stream", "link": link}

    def health(self) -> Fields:
        return self._health

    async def _blocks(self) -> AsyncGenerator[SampleBlock, None]:
        with closing(SerialScope(lambda: open_serial(usb.serial_port(self._link)), self._settings.rate)) as scope:
            self._health = self._health | {"revision": await scope.open()}
            async for block in checked_stream(scope, self._settings.rate, self._settings.range_v or _DEFAULT_SPAN_V):
                yield block

    def blocks(self) -> Generator[SampleBlock, None, None]:
        stream = self._blocks()

        async def next_block() -> SampleBlock:
            return await anext(stream)

        with asyncio.Runner() as runner:
            while True:
                yield runner.run(next_block()).shifted(time.time() - time.monotonic())
