"""The streaming PHY for one channel and one unbroken stretch of baseband."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks import tones
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.prime import spread
from gridsniff.dsp.prime.phy.demodulator import Demodulator
from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.layout import BC_LEAD, CHIRP, FFT_SIZE, GUARD, SYMBOL, TYPE_A, TYPE_B
from gridsniff.dsp.prime.phy.noise import NoiseTracker
from gridsniff.dsp.prime.phy.payload_reader import Check, Frame
from gridsniff.dsp.prime.phy.preamble import SURELY_A_CHIRP, Preamble, PreambleFinder
from gridsniff.dsp.stream import Array, Fields

CHUNK = 4 * tones.HOP  # all work is done in these, so results do not depend on the caller's blocks
BURST = "burst"  # a result: the power rose, and no preamble explains it
_MARGIN = 10 * CHIRP


class Heard(NamedTuple):
    """What followed one preamble: a frame, or the reason why there is none."""

    position: float
    length: int
    result: Frame | str
    fit: HeaderFit | None
    stages: Fields | None
    frame_type: str
    score: float


class Receiver:
    def __init__(self, demodulator: Demodulator, noise: NoiseTracker, check: Check, tapped: bool) -> None:
        self._demodulator, self._noise, self._check, self._tapped = demodulator, noise, check, tapped
        self._input = Tape()
        self._tones = tones.ToneRemover()
        self._finder = PreambleFinder()
        self._line = Tape(lead_in=_MARGIN)
        self._late = tones.HOP  # the tone remover's delay, still to be dropped
        self._waiting: deque[Preamble] = deque()
        self._fit: HeaderFit | None = None  # of the first waiting preamble
        self._stages: Fields | None = None
        self._busy: deque[tuple[int, int]] = deque()
        self._lead: Preamble | None = None  # the type A chirp that makes the first waiting preamble a BC
        self._noise_read_to = self._explained_to = -CHIRP
        self._end: int | None = None
        self.noise_readings: list[float] = []

    def process(self, baseband: Array) -> Iterator[Heard]:
        self._input.append(baseband)
        while len(self._input.data) >= CHUNK:
            yield from self._work(self._input.take(CHUNK))

    def finish(self) -> Iterator[Heard]:
        self._end = self._input.end
        rest = self._input.take(CHUNK)
        # Enough silence to push the last sample through the tone remover and the correlator.
        yield from self._work(np.pad(rest, (0, -len(rest) % tones.HOP + 2 * tones.HOP)))

    def _work(self, chunk: Array) -> Iterator[Heard]:
        clean, self._late = self._tones.process(chunk)[self._late :], 0
        self._line.append(clean)
        self._demodulator.earn(len(clean))
        self._waiting.extend(self._finder.process(clean))
        while self._waiting:
            preamble = self._waiting[0]
            yield from self._bursts((self._lead or preamble).position)
            self._read_noise((self._lead or preamble).position)
            outcome = self._attempt(preamble)
            if outcome is None:
                break
            self._waiting.popleft()
            lead, self._lead = self._lead, None
            if not isinstance(outcome, Frame) and self._fit is None and self._leads(preamble):
                self._lead = preamble
            elif outcome:
                yield self._heard(preamble, lead, outcome)
            self._fit = None
        settled = (self._lead or self._waiting[0]).position if self._waiting else self._finder.searched_to
        yield from self._bursts(settled)
        self._read_noise(settled)
        self._line.drop_before(min(settled, self._noise_read_to) - _MARGIN)

    def _symbols(self, preamble: Preamble, count: int) -> Array | str | None:
        """`count` symbols from the middle of the first guard; None if they are still to come."""
        start = round(preamble.centroid) + preamble.form.chirps * CHIRP + GUARD // 2
        if self._end is not None and start + count * SYMBOL - GUARD > self._end + 1:
            return "cut"
        samples = self._line.read(start, count * SYMBOL)
        return samples if len(samples) == count * SYMBOL else None

    def _bursts(self, until: int) -> Iterator[Heard]:
        """Looks through the stretch that no preamble has explained, up to `until`."""
        start = max(self._explained_to, self._line.start, 0)
        if until - start < 8 * CHIRP:
            return
        self._explained_to = start + ((until - start) // CHIRP - 4) * CHIRP
        for place in spread.rises(self._line.read(start, until - start)):
            yield Heard(start + place, TYPE_A.length(0), BURST, None, None, "A", 0.0)

    def _leads(self, preamble: Preamble) -> bool:
        """Whether a type B frame follows as in a BC. The timing tells, where the type A header is too weak to read."""
        if preamble.form is not TYPE_A:
            return False
        for place, later in enumerate(self._waiting):
            if later.form is TYPE_B and abs(later.position - preamble.position - BC_LEAD) <= 2 * GUARD:
                for _ in range(place):
                    self._waiting.popleft()
                return True
        return False

    def _heard(self, preamble: Preamble, lead: Preamble | None, result: Frame | str) -> Heard:
        first, frame_type = lead or preamble, "BC" if lead else preamble.form.name
        length = preamble.form.length(self._fit.header.symbols if self._fit else 0) + (BC_LEAD if lead else 0)
        self._busy.append((first.position, first.position + length))
        self._explained_to = max(self._explained_to, first.position + length)
        if self._stages is not None:
            self._complete_stages(self._stages, preamble, first.position, length)
        return Heard(first.centroid, length, result, self._fit, self._stages, frame_type, preamble.score)

    def _attempt(self, preamble: Preamble) -> Frame | str | None:
        """An empty reason for what is not worth counting; None to wait for samples."""
        form, shape = preamble.form, self._noise.shape
        if self._fit is None:
            sure = form is TYPE_B or preamble.score >= SURELY_A_CHIRP
            samples = self._symbols(preamble, form.header_symbols)
            if samples is None or (
                self._end is None and self._finder.searched_to < preamble.position + BC_LEAD + CHIRP
            ):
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
        return self._demodulator.payloads.read(self._fit, samples, shape, self._check, self._stages)

    def _read_noise(self, until: int) -> None:
        """Give the tracker the idle windows before `until`, once there are enough to be worth the call."""
        until = until if self._end is None else min(until, self._end)
        start = max(self._noise_read_to, 0)
        count = (until - start) // FFT_SIZE
        if count < (CHUNK // FFT_SIZE * 3 // 4 if self._end is None else 1):
            return
        idle = np.ones(count, np.bool_)
        for first, last in self._busy:
            idle[max(0, (first - GUARD - start) // FFT_SIZE) : max(0, (last + GUARD - start) // FFT_SIZE + 1)] = False
        self._noise_read_to = start + count * FFT_SIZE
        self._busy = deque(span for span in self._busy if span[1] + GUARD > self._noise_read_to)
        reading = self._noise.update(self._line.read(start, count * FFT_SIZE).reshape(count, FFT_SIZE)[idle])
        if reading is not None:
            self.noise_readings.append(reading)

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
