"""The streaming PHY for one channel and one unbroken stretch of baseband.

Preambles wait their turn, and results are held until no later frame can overlap them. Where a frame seems to hide
another, it is subtracted, and what failed beside it gets a second look.
"""

from bisect import insort
from collections import deque
from collections.abc import Iterator
from operator import attrgetter

import numpy as np

from gridsniff.dsp.blocks import tones
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.line.condition import LineCondition
from gridsniff.dsp.prime.phy.clear_run import ClearReader, ClearRun
from gridsniff.dsp.prime.phy.collisions import DISTURBED, Collisions
from gridsniff.dsp.prime.phy.demodulator import Demodulator
from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.heard import BURST, LONGEST_PREAMBLE, Heard, Held
from gridsniff.dsp.prime.phy.layout import BC_LEAD, CHIRP, GUARD, SYMBOL, TYPE_A, TYPE_B
from gridsniff.dsp.prime.phy.noise import NoiseTracker
from gridsniff.dsp.prime.phy.payload_reader import Check, Frame
from gridsniff.dsp.prime.phy.preamble import SURELY_A_CHIRP, Preamble, PreambleFinder
from gridsniff.dsp.prime.phy.silence import Silence
from gridsniff.dsp.stream import Array, Fields

CHUNK = 16 * tones.HOP  # about so much is worked on at once
_MARGIN = 10 * CHIRP
_PEAKED = 2.0  # a carrier's noise over the mean, as under a tone that is too weak to cut out
_START = attrgetter("start")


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
        self._input: list[Array] = []
        self._count, self._chunk = 0, chunk - tones.HOP // 2  # a resampler keeps back a little of a whole one
        self._tones = tones.ToneRemover(look_every=1)
        self._line = Tape(lead_in=_MARGIN)
        self._finder = PreambleFinder(self._line)
        self.silence = Silence(self._line, noise, condition)
        self._waiting: deque[Preamble] = deque()
        self._fit: HeaderFit | None = None  # of the first waiting preamble
        self._stages: Fields | None = None
        self._lead: Preamble | None = None  # the type A chirp that makes the first waiting preamble a BC
        self._newest: Held | None = None  # a frame that has yet to be looked under
        self._held: list[Held] = []
        self._ready: list[Heard | ClearRun] = []  # all of which came before those that are held
        self._may_teach = False  # whether one of those is not verified
        self._collisions = Collisions(self._line, demodulator.collisions, demodulator.channel_number)
        self._end: int | None = None

    def process(self, baseband: Array) -> Iterator[Heard | ClearRun]:
        self._input.append(baseband)
        self._count += len(baseband)
        if sum(map(len, self._input)) >= self._chunk:
            yield from self._work()

    def finish(self) -> Iterator[Heard | ClearRun]:
        self._end = self._count
        # Enough silence to push the last sample through the tone remover and the correlator.
        self._input.append(np.zeros(-self._count % tones.HOP + 2 * tones.HOP, np.complex64))
        yield from self._work()

    def _work(self) -> Iterator[Heard | ClearRun]:
        self._demodulator.earn(self._tones.onto(self._line, *self._input))
        self._input = []
        self._demodulator.payloads.has_tones = self._tones.is_busy or max(self._noise.shape.tolist()) > _PEAKED
        self._waiting.extend(self._finder.advance())
        while True:
            # Verified frames are handed on together, since one job at a time stays in the processor's caches.
            # Any other goes at once: it may teach the subnet that the next one's check needs.
            if not self._noise.floor or self._may_teach or (self._held and not self._held[-1].is_final):
                yield from self._release(self._horizon(), reads_silence=not self._noise.floor)
            if not (self._look_under(self._newest) if self._newest else self._waiting and self._take_next()):
                break
        horizon = self._horizon()
        yield from self._release(horizon if self._end is None else 1 << 62, reads_silence=True)
        oldest = min([horizon, self.silence.read_to, *(held.start for held in self._held[:1])])
        self._line.drop_before(oldest - _MARGIN)

    def _horizon(self) -> int:
        """Where the first frame that is still to be dealt with may start."""
        horizon = (self._lead or self._waiting[0]).position if self._waiting else self._finder.searched_to
        return min(horizon, self._newest.start) if self._newest else horizon

    def _release(self, horizon: int, reads_silence: bool) -> list[Heard | ClearRun]:
        heard, self._ready, self._may_teach = self._ready, [], False
        while self._held and (first := self._held[0]) is not self._newest:
            if (first.start + LONGEST_PREAMBLE if first.is_final else first.end) > horizon:
                break
            heard.append(self._held.pop(0).heard)
        until = horizon if self._end is None else min(horizon, self._end)
        for place in self.silence.bursts(until):
            heard = [part for one in heard for part in (one.cut_at(place) if isinstance(one, ClearRun) else (one,))]
            insort(heard, Heard(place, TYPE_A.length(0), BURST), key=attrgetter("position"))
        if reads_silence:
            self.silence.read(until, self._end is not None)
        return heard

    def _is_searched_to(self, position: int) -> bool:
        return self._end is not None or self._finder.searched_to >= position

    def _take_clear(self, reader: ClearReader) -> bool:
        """False unless the first waiting preamble starts a run of clear frames."""
        floor, waiting = self._noise.floor, self._waiting
        if self._fit or self._lead or not floor or not self._collisions.is_untouched(waiting[0]):
            return False
        if not all(held.is_final for held in self._held):
            return False
        whole_to = self._finder.searched_to if self._end is None else min(self._finder.searched_to, self._end - CHIRP)
        if not (run := reader.read(self._line, waiting, whole_to, DISTURBED * floor, self._noise.shape, self._check)):
            return False
        self._ready += [*(held.heard for held in self._held), run]
        self._held = []
        self._may_teach |= not all(run.proofs)
        self.silence.leave_out([(start := waiting.popleft().position, start + length) for length in run.lengths])
        return True

    def _is_false(self, preamble: Preamble) -> bool:
        """Whether it is faint and leads nothing. A frame's own symbols now and then resemble a chirp."""
        if preamble.score >= SURELY_A_CHIRP or any(one.form is TYPE_B for one in self._waiting):
            return False
        samples = self._symbols(preamble, TYPE_A.header_symbols)
        if samples is None or isinstance(samples, str) or not self._is_searched_to(preamble.position + BC_LEAD + CHIRP):
            return False
        return isinstance(self._demodulator.headers.read(preamble, None, samples, self._noise.shape, None), str)

    def _take_next(self) -> bool:
        """False to wait for samples."""
        preamble, reader = self._waiting[0], self._demodulator.clear
        if reader and self._take_clear(reader):
            return True
        if reader and not self._fit and reader.is_overlaid(self._waiting) and self._is_false(self._waiting[1]):
            del self._waiting[1]
            reader.try_again()
            return True
        if reader and self._end is None and reader.awaits(preamble, self._finder.searched_to):
            return False
        if (outcome := self._attempt(preamble)) is None:
            return False
        self._waiting.popleft()
        lead, self._lead = self._lead, None
        if self._fit is None and self._leads(preamble):
            self._lead = preamble
        elif outcome and not self._collisions.is_a_trace(preamble, outcome):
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
        end = preamble.position + form.chirps * CHIRP + len(samples)
        if not self._is_searched_to(end):
            return None
        later = self._waiting[1] if len(self._waiting) > 1 else None
        overlapped = later is not None and later.position < end - GUARD and later.score > 2 * SURELY_A_CHIRP
        return self._demodulator.payloads.read(self._fit, samples, shape, self._check, self._stages, overlapped)

    def _leads(self, preamble: Preamble) -> bool:
        """Whether a type B frame follows as in a BC. The timing tells, where the type A header is too weak to read."""
        for later in self._waiting if preamble.form is TYPE_A else ():
            if later.form is TYPE_B and abs(later.position - preamble.position - BC_LEAD) <= 2 * GUARD:
                self._waiting = deque([later, *(one for one in self._waiting if one is not later)])
                return True
        return False

    def _hold(self, preamble: Preamble, lead: Preamble | None, outcome: Frame | str) -> None:
        first, frame_type = lead or preamble, "BC" if lead else preamble.form.name
        length = preamble.form.length(self._fit.header.symbols if self._fit else 0) + (BC_LEAD if lead else 0)
        start, end = first.position, first.position + length
        self.silence.leave_out([(start, end)])
        if self._stages is not None:
            self._complete_stages(self._stages, preamble, start, length)
        recovered = self._collisions.was_hidden(start, end)
        heard = Heard(first.centroid, length, outcome, self._fit, self._stages, frame_type, preamble.score, recovered)
        verdict = outcome.verdict if isinstance(outcome, Frame) else False
        held = Held(heard, [lead, preamble] if lead else [preamble], start, end, verdict is True)
        insort(self._held, held, key=_START)
        self._newest = None if verdict is False else held
        if self._demodulator.clear and isinstance(outcome, Frame):
            self._demodulator.clear.note(outcome)

    def _look_under(self, held: Held) -> bool:
        """False to wait for samples."""
        if not self._is_searched_to(held.end):
            return False
        self._newest = None
        failed = [
            one for one in self._held if not one.is_final and one is not held and one.overlaps(held.start, held.end)
        ]
        if self._collisions.take_out(held, bool(failed), self._waiting, self.silence.floor):
            self._held = [one for one in self._held if one not in failed]
            self._waiting = deque(self._collisions.look_again(held, failed, self._held, self._waiting))
        return True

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
