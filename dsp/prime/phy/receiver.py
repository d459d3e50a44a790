"""The streaming PHY for one channel and one unbroken stretch of baseband.

Preambles wait their turn, and results are held until no later frame can overlap them. Where a frame seems to hide
another, it is subtracted, and what failed beside it gets a second look.
"""

from bisect import insort
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks import tones
from gridsniff.dsp.blocks.power import window_means
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.line.condition import LineCondition
from gridsniff.dsp.line.phase_steps import EIGHTHS
from gridsniff.dsp.prime.phy import cancelling, transmitter
from gridsniff.dsp.prime.phy.demodulator import Demodulator
from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.layout import BC_LEAD, CHIRP, GUARD, SYMBOL, TYPE_A, TYPE_B
from gridsniff.dsp.prime.phy.noise import NoiseTracker
from gridsniff.dsp.prime.phy.payload_reader import Check, Frame
from gridsniff.dsp.prime.phy.preamble import SURELY_A_CHIRP, Preamble, PreambleFinder, find_all
from gridsniff.dsp.prime.phy.silence import Silence
from gridsniff.dsp.stream import Array, Fields

CHUNK = 16 * tones.HOP  # all work is done in these, so results do not depend on the caller's blocks
BURST = "burst"  # a result: the power rose, and no preamble explains it
_MARGIN = 10 * CHIRP
_LONGEST_PREAMBLE = TYPE_B.chirps * CHIRP + GUARD
_PEAKED = 2.0  # a carrier's noise over the mean, as under a tone that is too weak to cut out
_DISTURBED = 5.0  # times the floor


_START = attrgetter("start")


class Heard(NamedTuple):
    """What followed one preamble: a frame, or the reason why there is none."""

    position: float
    length: int
    result: Frame | str
    fit: HeaderFit | None = None
    stages: Fields | None = None
    frame_type: str = "A"
    score: float = 0.0
    recovered: bool = False  # from under another frame


@dataclass(slots=True, eq=False)
class _Result:
    heard: Heard
    preambles: list[Preamble]  # a type BC frame has two
    start: int
    end: int
    is_final: bool
    is_subtracted: bool = False

    def lines_up_with(self, preamble: Preamble) -> bool:
        return any((preamble.position - own.position + GUARD) % CHIRP <= 2 * GUARD for own in self.preambles)

    def overlaps(self, other: "_Result") -> bool:
        return self.end - GUARD > other.start and self.start + GUARD < other.end


def _is_the_same(frame: Frame, other: Frame | str) -> bool:
    """What is left of a damaged frame reads as that frame again, with other errors."""
    return isinstance(other, Frame) and (frame.pdu == other.pdu if frame.verdict else frame.header == other.header)


class Receiver:
    def __init__(
        self,
        demodulator: Demodulator,
        noise: NoiseTracker,
        check: Check,
        tapped: bool,
        condition: LineCondition | None = None,
        chunk: int = CHUNK,
    ) -> None:
        self._demodulator, self._noise, self._check, self._tapped = demodulator, noise, check, tapped
        self._input, self._chunk = Tape(), chunk
        self._tones = tones.ToneRemover(look_every=1)
        self._finder = PreambleFinder()
        self._line = Tape(lead_in=_MARGIN)
        self.silence = Silence(self._line, noise, condition)
        self._late = tones.HOP  # the tone remover's delay, still to be dropped
        self._waiting: deque[Preamble] = deque()
        self._fit: HeaderFit | None = None  # of the first waiting preamble
        self._stages: Fields | None = None
        self._lead: Preamble | None = None  # the type A chirp that makes the first waiting preamble a BC
        self._newest: _Result | None = None  # a frame that has yet to be looked under
        self._held: list[_Result] = []
        self._finished: deque[_Result] = deque(maxlen=4)
        self._subtracted_to = -1 << 62  # the end of the last frame that was subtracted
        self._end: int | None = None

    def process(self, baseband: Array) -> Iterator[Heard]:
        self._input.append(baseband)
        while len(self._input.data) >= self._chunk:
            yield from self._work(self._input.take(self._chunk))

    def finish(self) -> Iterator[Heard]:
        self._end = self._input.end
        rest = self._input.take(self._chunk)
        # Enough silence to push the last sample through the tone remover and the correlator.
        yield from self._work(np.pad(rest, (0, -len(rest) % tones.HOP + 2 * tones.HOP)))

    def _work(self, chunk: Array) -> Iterator[Heard]:
        clean, self._late = self._tones.process(chunk)[self._late :], 0
        self._line.append(clean)
        self._demodulator.earn(len(clean))
        self._demodulator.payloads.has_tones = self._tones.is_busy or float(self._noise.shape.max()) > _PEAKED
        self._waiting.extend(self._finder.process(clean))
        while True:
            # Verified frames are handed on together, since one job at a time stays in the processor's caches.
            # Any other goes at once: it may teach the subnet that the next one's check needs.
            if not self._noise.floor or (self._held and not self._held[-1].is_final):
                yield from self._release(self._horizon())
            if not (self._look_under(self._newest) if self._newest else self._waiting and self._take_next()):
                break
        horizon = self._horizon()
        yield from self._release(horizon if self._end is None else 1 << 62)
        oldest = min([horizon, self.silence.read_to, *(result.start for result in self._held[:1])])
        self._line.drop_before(oldest - _MARGIN)

    def _horizon(self) -> int:
        """Where the first frame that is still to be dealt with may start."""
        horizon = (self._lead or self._waiting[0]).position if self._waiting else self._finder.searched_to
        return min(horizon, self._newest.start) if self._newest else horizon

    def _release(self, horizon: int) -> list[Heard]:
        heard = []
        while self._held and (first := self._held[0]) is not self._newest:
            if (first.start + _LONGEST_PREAMBLE if first.is_final else first.end) > horizon:
                break
            heard.append(self._held.pop(0).heard)
        until = horizon if self._end is None else min(horizon, self._end)
        for place in self.silence.bursts(until):
            insort(heard, Heard(place, TYPE_A.length(0), BURST), key=attrgetter("position"))
        self.silence.read(until, self._end is not None)
        return heard

    def _is_searched_to(self, position: int) -> bool:
        return self._end is not None or self._finder.searched_to >= position

    def _take_next(self) -> bool:
        """False to wait for samples."""
        preamble = self._waiting[0]
        if (outcome := self._attempt(preamble)) is None:
            return False
        self._waiting.popleft()
        lead, self._lead = self._lead, None
        if self._fit is None and self._leads(preamble):
            self._lead = preamble
        elif outcome and not self._is_a_trace(preamble, outcome):
            self._hold(preamble, lead, outcome)
        self._fit = None
        return True

    def _symbols(self, preamble: Preamble, count: int) -> Array | str | None:
        """`count` symbols from the middle of the first guard; None if they are still to come."""
        start = round(preamble.centroid) + preamble.form.chirps * CHIRP + GUARD // 2
        if self._end is not None and start + count * SYMBOL - GUARD > self._end + 1:
            return "cut"
        samples = self._line.read(start, count * SYMBOL)
        return samples if len(samples) == count * SYMBOL else None

    def _attempt(self, preamble: Preamble) -> Frame | str | None:
        """An empty reason for what is not worth counting; None to wait for samples."""
        form, shape = preamble.form, self._noise.shape
        if self._fit is None:
            sure = form is TYPE_B or preamble.score >= SURELY_A_CHIRP
            samples = self._symbols(preamble, form.header_symbols)
            if samples is None or not self._is_searched_to(preamble.position + BC_LEAD + CHIRP):
                return None
            self._stages = {} if self._tapped else None
            if isinstance(samples, str):
                return samples if sure else ""
            chirps = self._line.read(preamble.position, form.chirps * CHIRP) if sure else None
            fit = self._demodulator.headers.read(preamble, chirps, samples, shape, self._stages)
            if isinstance(fit, str):
                return fit if sure else ""
            self._fit = fit
        samples = self._symbols(preamble, form.header_symbols + self._fit.header.symbols)
        if samples is None or isinstance(samples, str):
            return samples
        end, later = (
            preamble.position + form.length(self._fit.header.symbols),
            self._waiting[1] if len(self._waiting) > 1 else None,
        )
        overlapped = later is not None and later.position < end - GUARD and later.score > 2 * SURELY_A_CHIRP
        return self._demodulator.payloads.read(self._fit, samples, shape, self._check, self._stages, overlapped)

    def _leads(self, preamble: Preamble) -> bool:
        """Whether a type B frame follows as in a BC. The timing tells, where the type A header is too weak to read."""
        for later in self._waiting if preamble.form is TYPE_A else ():
            if later.form is TYPE_B and abs(later.position - preamble.position - BC_LEAD) <= 2 * GUARD:
                self._waiting = deque([later, *(one for one in self._waiting if one is not later)])
                return True
        return False

    def _is_a_trace(self, preamble: Preamble, outcome: Frame | str) -> bool:
        """Whether this is only what a subtraction left of a frame."""
        return preamble.position < self._subtracted_to + _LONGEST_PREAMBLE and any(
            result.is_subtracted
            and result.start - CHIRP < preamble.position < result.preambles[-1].position + _LONGEST_PREAMBLE
            and (
                result.lines_up_with(preamble)
                if isinstance(outcome, str)
                else _is_the_same(outcome, result.heard.result)
            )
            for result in self._finished
        )

    def _hold(self, preamble: Preamble, lead: Preamble | None, outcome: Frame | str) -> None:
        first, frame_type = lead or preamble, "BC" if lead else preamble.form.name
        length = preamble.form.length(self._fit.header.symbols if self._fit else 0) + (BC_LEAD if lead else 0)
        start, end = first.position, first.position + length
        self.silence.leave_out(start, end)
        if self._stages is not None:
            self._complete_stages(self._stages, preamble, start, length)
        recovered = start < self._subtracted_to and any(
            one.is_subtracted and one.start < end - GUARD and start + GUARD < one.end for one in self._finished
        )
        heard = Heard(first.centroid, length, outcome, self._fit, self._stages, frame_type, preamble.score, recovered)
        is_frame = isinstance(outcome, Frame) and outcome.verdict is not False
        result = _Result(
            heard, [lead, preamble] if lead else [preamble], start, end, getattr(outcome, "verdict", None) is True
        )
        insort(self._held, result, key=_START)
        self._newest = result if is_frame else None

    def _look_under(self, result: _Result) -> bool:
        """False to wait for samples."""
        frame, fit = result.heard.result, result.heard.fit
        assert isinstance(frame, Frame) and fit
        if not self._is_searched_to(result.end):
            return False
        self._newest = None
        self._finished.append(result)
        failed = [one for one in self._held if not one.is_final and one is not result and one.overlaps(result)]
        limit = _DISTURBED * self.silence.floor
        if not failed and frame.quality.disturbance <= limit and not self._runs_on(result, limit):
            return True
        if self._demodulator.collisions.afford((result.end - result.start) / SYMBOL) and self._subtract(
            result, frame, fit
        ):
            result.is_final = result.is_subtracted = True
            self._subtracted_to = max(self._subtracted_to, result.end)
            self._look_again(result, failed)
        return True

    def _runs_on(self, result: _Result, limit: float) -> bool:
        """Whether something that began under the frame's last symbol is still there after it."""
        for later in self._waiting:
            if later.position >= result.end + 2 * CHIRP:
                break
            # A frame's own symbols now and then resemble a faint chirp.
            if not (is_under := later.position < result.end - 2 * GUARD) or later.score >= SURELY_A_CHIRP:
                return is_under
        after = self._line.read(result.end + GUARD, CHIRP)
        return len(after) == CHIRP and min(window_means(after, CHIRP // 2).tolist()) > limit

    def _subtract(self, result: _Result, frame: Frame, fit: HeaderFit) -> bool:
        def taken_out(preamble: Preamble, points: Array) -> bool:
            length = preamble.form.chirps * CHIRP + len(points) * SYMBOL + 2 * cancelling.REACH
            line = self._line.read(round(preamble.centroid) - cancelling.REACH, length)
            return len(line) == length and cancelling.subtract(
                line, preamble, points, fit.offset, self._demodulator.channel_number
            )

        points = EIGHTHS[transmitter.frame_phases(frame.header, frame.pdu, fit.conventions)]
        points[: len(fit.line.points)] = fit.line.points
        if not taken_out(result.preambles[-1], points):
            return False
        if len(result.preambles) > 1:
            taken_out(result.preambles[0], EIGHTHS[transmitter.lead_phases(frame.header, fit.conventions)])
        return True

    def _look_again(self, result: _Result, failed: list[_Result]) -> None:
        start = max(result.start - _LONGEST_PREAMBLE, self._line.start + 3 * CHIRP)
        found = find_all(self._line.read(start, result.end + _LONGEST_PREAMBLE - start), start)
        self._held = [one for one in self._held if one not in failed]
        older = [preamble for one in failed for preamble in one.preambles] + list(self._waiting)
        kept = [one for one in older if not start + CHIRP // 2 <= one.position < result.end - GUARD]
        known = kept + [
            own
            for one in (*self._held, *self._finished)
            if not one.is_subtracted and one not in failed
            for own in one.preambles
        ]
        new = [
            one
            for one in found
            if start <= one.position < result.end - GUARD
            and not any(
                -CHIRP // 2 < one.position - other.position < other.form.chirps * CHIRP - CHIRP // 2 for other in known
            )
        ]
        self._waiting = deque(sorted(kept + new, key=lambda one: one.position))

    def _complete_stages(self, stages: Fields, preamble: Preamble, position: int, length: int) -> None:
        stages.update(
            baseband=self._line.read(position - 2 * CHIRP, length + 4 * CHIRP).copy(),
            baseband_start=position - 2 * CHIRP,
            correlation=preamble.powers[:-1] + preamble.powers[1:],
            score=preamble.score,
            sweep=preamble.sweep,
            form=preamble.form,
            noise_shape=self._noise.shape,
            header=self._fit and self._fit.header,
            gain=self._fit and self._fit.line.gain,
            fit=self._fit,
        )
