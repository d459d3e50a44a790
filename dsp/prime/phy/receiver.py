"""The state machine for one channel and one contiguous segment of baseband.

    waiting preamble -> header -> payload -> pending frame -> RxResult
            ^------------ cancellation -----------'

A step that lacks samples returns False, and is tried again with the next chunk.
"""

from bisect import insort
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter

from gridsniff.dsp.blocks import tones
from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.noise_removal import NoiseRemover
from gridsniff.dsp.line.periodic import PeriodicRemover
from gridsniff.dsp.line.result import Failure, RxResult
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy.cancellation import Canceller, PendingFrame
from gridsniff.dsp.prime.phy.header_reader import DecodedHeader, HeaderReader
from gridsniff.dsp.prime.phy.noise import NoiseTracker, Silence
from gridsniff.dsp.prime.phy.params import (
    BAND_HZ,
    BC_LEAD,
    CHIRP,
    GUARD,
    LONGEST_PREAMBLE,
    RATE_HZ,
    SYMBOL,
    TYPE_A,
    TYPE_B,
)
from gridsniff.dsp.prime.phy.payload_reader import Check, Frame, Method, PayloadReader
from gridsniff.dsp.prime.phy.sync import SURELY_A_CHIRP, Preamble, PreambleFinder
from gridsniff.dsp.stream import Array, Fields

Result = RxResult[DecodedHeader, Frame]

CHUNK = 18 * tones.HOP  # about so much is worked on at once
_MARGIN = 10 * CHIRP
_PEAKED = 2.0  # a carrier's noise over the mean, as under a tone that is too weak to cut out
_SEARCH_EFFORT = 0.25  # some 50 type A headers a second, whatever `effort` is: a deaf sniffer is of no use


class Demodulator:
    """What lasts from one segment to the next: the two readers, their budgets, and the noise."""

    def __init__(self, adoption: Adoption[Conventions], channel_number: int, method: Method) -> None:
        # Apart, so that a distorted line, where every frame looks like a collision, takes nothing from the weak ones.
        self.budgets = [Budget(one, SYMBOL, RATE_HZ) for one in (method.effort, _SEARCH_EFFORT, method.effort / 2)]
        self._coherent, searches, self.cancellations = self.budgets
        self.channel_number, self.noise = channel_number, NoiseTracker()
        self.headers = HeaderReader(adoption, channel_number, self._coherent, searches)
        self.payloads = PayloadReader(channel_number, method, self._coherent)

    def shed(self, shedding: bool) -> None:
        self._coherent.frozen = self.cancellations.frozen = shedding


class Receiver:
    def __init__(
        self,
        demodulator: Demodulator,
        check: Check,
        tapped: bool = False,
        chunk: int = CHUNK,
    ) -> None:
        self._demodulator, self._noise, self._check, self._tapped = demodulator, demodulator.noise, check, tapped
        self._input = NoiseRemover(tones.ToneRemover(), PeriodicRemover(RATE_HZ, BAND_HZ), chunk, _MARGIN)
        self._line = self._input.line
        self._finder = PreambleFinder(self._line)
        self._canceller = Canceller(self._line, demodulator.cancellations, demodulator.channel_number)
        self.silence = Silence(self._line, self._noise)
        self._waiting: deque[Preamble] = deque()
        self._header: tuple[DecodedHeader, Fields | None] | None = None  # of the first waiting preamble, and its stages
        self._pending: list[PendingFrame] = []
        self._newest: PendingFrame | None = None  # a frame that the canceller has yet to see

    def process(self, baseband: Array) -> Iterator[Result]:
        if count := self._input.process(baseband):
            yield from self._work(count)

    def finish(self) -> Iterator[Result]:
        yield from self._work(self._input.finish(hops=2))

    def _work(self, count: int) -> Iterator[Result]:
        for budget in self._demodulator.budgets:
            budget.earn(count)
        self._demodulator.payloads.has_tones = self._input.tones.is_busy or float(self._noise.profile.max()) > _PEAKED
        self._waiting.extend(self._finder.advance())
        while True:
            # A frame whose CRC could not be checked goes at once: it may teach the subnet that the next one needs.
            if not self._noise.floor or (self._pending and not self._pending[-1].is_final):
                yield from self._release(self._horizon(), reads_silence=not self._noise.floor)
            if not self._step():
                break
        horizon = self._horizon()
        yield from self._release(horizon if self._input.end is None else 1 << 62, reads_silence=True)
        oldest = min([horizon, self.silence.read_to, *(pending.start for pending in self._pending[:1])])
        self._line.drop_before(oldest - _MARGIN)
        self._input.periodic.is_suspected = bool(self.silence.condition and self.silence.condition.is_unsteady)

    def _step(self) -> bool:
        if self._newest:
            return self._cancel(self._newest)
        if self._header:
            return self._read_payload(self._waiting[0], *self._header)
        return bool(self._waiting) and self._read_header(self._waiting[0])

    def _read_header(self, preamble: Preamble) -> bool:
        phy_type = preamble.phy_type
        samples = self._symbols(preamble, phy_type.header_symbols)
        if samples is None or not self._is_searched_to(preamble.position + BC_LEAD + CHIRP):
            return False
        is_sure = phy_type is TYPE_B or preamble.score >= SURELY_A_CHIRP
        stages: Fields | None = {} if self._tapped else None
        header: DecodedHeader | Failure = Failure.CUT
        if not isinstance(samples, Failure):
            chirps = self._line.read(preamble.position, phy_type.chirps * CHIRP) if is_sure else None
            header = self._demodulator.headers.read(preamble, chirps, samples, self._noise.profile, stages)
        if isinstance(header, DecodedHeader) and not (header.fits_poorly and self._type_b_after(preamble)):
            self._header = header, stages
            return True
        self._waiting.popleft()
        if later := self._type_b_after(preamble):
            self._waiting = deque([replace(later, lead=preamble), *(one for one in self._waiting if one is not later)])
        elif is_sure and isinstance(header, Failure):  # a frame's own symbols now and then resemble a faint chirp
            self._add_pending(preamble, None, header, stages)
        return True

    def _read_payload(self, preamble: Preamble, header: DecodedHeader, stages: Fields | None) -> bool:
        samples = self._symbols(preamble, preamble.phy_type.header_symbols + header.header.symbols)
        end = preamble.position + preamble.phy_type.length(header.header.symbols)
        if samples is None or not self._is_searched_to(end):
            return False
        self._waiting.popleft()
        self._header = None
        outcome: Frame | Failure = Failure.CUT
        all_stages = stages and stages.copy()
        if not isinstance(samples, Failure):
            later = self._waiting[0] if self._waiting else None
            overlapped = later is not None and later.position < end - GUARD and later.score > 2 * SURELY_A_CHIRP
            outcome = self._demodulator.payloads.read(
                header, samples, self._noise.profile, self._check, all_stages, overlapped
            )
        if (isinstance(outcome, Frame) and outcome.crc_ok) or not header.fits_poorly:
            self._add_pending(preamble, header, outcome, all_stages)
        else:
            self._add_pending(preamble, None, Failure.HEADER_CRC, stages)
        return True

    def _cancel(self, pending: PendingFrame) -> bool:
        if not self._is_searched_to(pending.end):
            return False
        self._newest = None
        failed = [
            one
            for one in self._pending
            if not one.is_final and one is not pending and one.overlaps(pending.start, pending.end)
        ]
        if self._canceller.cancel(pending, bool(failed), self._waiting, self.silence.floor):
            self._pending = [one for one in self._pending if one not in failed]
            self._waiting = deque(self._canceller.search_again(pending, failed, self._pending, self._waiting))
        return True

    def _is_searched_to(self, position: int) -> bool:
        return self._input.end is not None or self._finder.searched_to >= position

    def _symbols(self, preamble: Preamble, count: int) -> Array | Failure | None:
        """`count` symbols from the middle of the first guard; None if they are still to come."""
        start = round(preamble.centroid) + preamble.phy_type.chirps * CHIRP + GUARD // 2
        if self._input.end is not None and start + count * SYMBOL - GUARD > self._input.end + 1:
            return Failure.CUT
        samples = self._line.read(start, count * SYMBOL)
        return samples if len(samples) == count * SYMBOL else None

    def _type_b_after(self, preamble: Preamble) -> Preamble | None:
        """One that follows as in a BC. The timing tells, where the type A header is too weak to read."""
        for later in self._waiting if preamble.phy_type is TYPE_A else ():
            if later.phy_type is TYPE_B and abs(later.position - preamble.position - BC_LEAD) <= 2 * GUARD:
                return later
        return None

    def _add_pending(
        self, preamble: Preamble, header: DecodedHeader | None, outcome: Frame | Failure, stages: Fields | None
    ) -> None:
        if self._canceller.is_a_trace(preamble, outcome):
            return
        lead, phy_type = preamble.lead, preamble.phy_type
        preambles = [lead, replace(preamble, lead=None)] if lead else [preamble]
        length = phy_type.length(header.header.symbols if header else 0) + (BC_LEAD if lead else 0)
        start, end = preambles[0].position, preambles[0].position + length
        self.silence.leave_out(start, end)
        if stages is not None:
            stages.update(self._preamble_stages(preamble, start, length), decoded=header)
            stages.update(header=header and header.header, gain=header and header.line.gain)
        crc_ok: bool | None = False
        if isinstance(outcome, Frame):
            crc_ok, outcome.recovered = outcome.crc_ok, self._canceller.was_hidden(start, end)
        frame_type = "BC" if lead else phy_type.name
        result = RxResult(preambles[0].centroid, length, outcome, header, preamble.score, stages, frame_type)
        pending = PendingFrame(result, preambles, start, end, crc_ok is True)
        insort(self._pending, pending, key=attrgetter("start"))
        self._newest = None if crc_ok is False else pending

    def _horizon(self) -> int:
        """Where the first frame that is still to be dealt with may start."""
        first = self._waiting[0] if self._waiting else None
        horizon = (first.lead or first).position if first else self._finder.searched_to
        return min(horizon, self._newest.start) if self._newest else horizon

    def _release(self, horizon: int, reads_silence: bool) -> list[Result]:
        """The results that nothing from `horizon` on can change."""
        results: list[Result] = []
        while self._pending and (first := self._pending[0]) is not self._newest:
            if (first.start + LONGEST_PREAMBLE if first.is_final else first.end) > horizon:
                break
            results.append(self._pending.pop(0).result)
        until = horizon if self._input.end is None else min(horizon, self._input.end)
        for place in self.silence.bursts(until):
            insort(
                results, RxResult(place, TYPE_A.length(0), Failure.BURST, frame_type="A"), key=attrgetter("position")
            )
        if reads_silence:
            self.silence.read(until, self._input.end is not None)
        return results

    def _preamble_stages(self, preamble: Preamble, position: int, length: int) -> Fields:
        return {
            "baseband": self._line.read(position - 2 * CHIRP, length + 4 * CHIRP).copy(),
            "baseband_start": position - 2 * CHIRP,
            "correlation": preamble.powers[:-1] + preamble.powers[1:],
            "score": preamble.score,
            "sweep": preamble.sweep,
            "phy_type": preamble.phy_type,
            "periodic": self._input.periodic.stage,
            "noise_profile": self._noise.profile,
        }
