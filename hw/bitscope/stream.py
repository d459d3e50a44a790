"""One scope's continuous trace. Nobody promises its top rate, so it is judged for as long as it runs."""

import asyncio
from collections import deque
from collections.abc import Callable
from itertools import count

from gridsniff.dsp.units import format_hz
from gridsniff.hw.bitscope.levels import Ranging
from gridsniff.hw.bitscope.losses import LossFinder, Run
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.scope import Samples, StreamPiece
from gridsniff.hw.source import DeviceError

_BATCH_S = 0.1
_TRIAL_S = 0.6  # of samples that have been judged
_JUDGED_S = 10.0
_TOLERANCE = 0.03
_MOST_GAPS_PER_S = 6.0
_LONGEST_COUNTED_S = 0.05  # one long stall of the host says nothing about the link
_NUMBERS = count()


class Stream:
    def __init__(
        self,
        link: str,
        rate_hz: float,
        ranging: Ranging,
        deliver: Callable[[StreamPiece], None],
        insisted: bool = False,
    ) -> None:
        """Where the user has `insisted` on streaming, only a wrong rate ends it."""
        self._link, self._rate_hz, self._ranging, self._deliver = link, rate_hz, ranging, deliver
        self._insisted = insisted
        self._on_trial: list[StreamPiece] = []
        self._losses: deque[tuple[float, float]] = deque()  # when, by `_heard_s`, and how long
        self._heard_s = 0.0
        self._number = self._index = 0
        self.holds = False  # it has passed its trial
        self.gaps = 0

    async def run(self, scope: SerialScope, wanted: Callable[[], bool]) -> str | None:
        """Streams while it is wanted, or returns why it cannot. Raises DeviceError only if the scope itself fails."""
        refusal = None
        while wanted() and not refusal:  # again whenever the range changes
            try:
                refusal = await self._run_on_one_range(scope, wanted)
            except DeviceError as fault:
                refusal = str(fault)
            await scope.reset()
        return refusal

    async def _run_on_one_range(self, scope: SerialScope, wanted: Callable[[], bool]) -> str | None:
        now, span_v, finder = asyncio.get_running_loop().time, self._ranging.span_v, LossFinder(self._rate_hz)
        self._number, self._index = next(_NUMBERS), 0
        await scope.start_stream(span_v)
        started_s, received, refusal = now(), 0, None
        try:
            while wanted() and self._ranging.span_v == span_v and not refusal:
                codes, arrivals = await scope.read_stream(_BATCH_S)
                finder.add(codes, arrivals)
                self._take(finder.release(), span_v)
                received, elapsed_s = received + len(codes), now() - started_s
                # A link that is far too slow shows at once, and the trigger should not wait for the whole trial.
                if (
                    not self.holds and elapsed_s > 0.25 and received < 0.6 * elapsed_s * self._rate_hz
                ) or finder.surplus_s > _TOLERANCE * elapsed_s / 3 + 0.005:
                    refusal = self._wrong_rate(received / elapsed_s)
                elif self._heard_s >= _TRIAL_S and not (refusal := self._judge()):
                    self._pass_trial()
        finally:
            self._take(finder.release(everything=True), span_v)
        if not refusal:
            self._pass_trial()
        return refusal

    def _pass_trial(self) -> None:
        self.holds = True
        while self._on_trial:
            self._deliver(self._on_trial.pop(0))

    def _take(self, runs: list[Run], span_v: float) -> None:
        for run in runs:
            if run.lost_s:
                self.gaps += 1
                self._losses.append((self._heard_s, min(run.lost_s, _LONGEST_COUNTED_S)))
            self._index += round(run.lost_s * self._rate_hz)
            piece = StreamPiece(self._link, Samples(run.codes, span_v), run.start_s, self._number, self._index)
            self._index += len(run.codes)
            self._heard_s += len(run.codes) / self._rate_hz
            self._ranging.observe(piece.samples, span_v, run.start_s)
            (self._deliver if self.holds else self._on_trial.append)(piece)

    def _wrong_rate(self, got_hz: float) -> str:
        return f"the stream brings {format_hz(float(f'{got_hz:.3g}'), 'S/s')}, not {format_hz(self._rate_hz, 'S/s')}"

    def _judge(self) -> str | None:
        while self._losses and self._losses[0][0] < self._heard_s - _JUDGED_S:
            self._losses.popleft()
        heard_s, lost_s = min(self._heard_s, _JUDGED_S), sum(lost_s for _, lost_s in self._losses)
        too_many = len(self._losses) > _MOST_GAPS_PER_S * heard_s + 2
        if lost_s > _TOLERANCE * heard_s + (0.0 if too_many else _LONGEST_COUNTED_S):
            return self._wrong_rate(self._rate_hz * heard_s / (heard_s + lost_s))
        if too_many and not self._insisted:
            return f"the stream loses samples {len(self._losses) / heard_s:.0f} times a second"
        return None
