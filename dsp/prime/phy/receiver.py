"""The streaming PHY for one channel and one unbroken stretch of baseband."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks import tones
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy.demodulator import Demodulator
from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.layout import CHIRP, FFT_SIZE, GUARD, HEADER_SYMBOLS, SYMBOL, frame_length
from gridsniff.dsp.prime.phy.noise import NoiseTracker
from gridsniff.dsp.prime.phy.payload_reader import Check, Frame
from gridsniff.dsp.prime.phy.preamble import SURELY_A_CHIRP, Preamble, PreambleFinder
from gridsniff.dsp.stream import Array, Fields

CHUNK = 4 * tones.HOP  # all work is done in these, so results do not depend on the caller's blocks
_MARGIN = 4 * CHIRP
_TYPE_B_PREAMBLE = 4 * CHIRP


class Heard(NamedTuple):
    """What followed one preamble: a frame, or the reason why there is none."""

    position: float
    length: int
    result: Frame | str
    fit: HeaderFit | None
    stages: Fields | None


class Receiver:
    def __init__(
        self, conventions: Conventions, demodulator: Demodulator, noise: NoiseTracker, check: Check, tapped: bool
    ) -> None:
        self._demodulator, self._noise, self._check, self._tapped = demodulator, noise, check, tapped
        self._input = Tape()
        self._tones = tones.ToneRemover()
        self._finder = PreambleFinder(conventions)
        self._line = Tape(lead_in=_MARGIN)
        self._late = tones.HOP  # the tone remover's delay, still to be dropped
        self._waiting: deque[Preamble] = deque()
        self._fit: HeaderFit | None = None  # of the first waiting preamble
        self._stages: Fields | None = None
        self._busy: deque[tuple[int, int]] = deque()
        self._noise_read_to = self._type_b_until = -CHIRP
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
        self._demodulator.budget.earn(len(clean))
        self._waiting.extend(self._finder.process(clean))
        while self._waiting:
            preamble = self._waiting[0]
            self._read_noise(preamble.position)
            outcome = self._attempt(preamble)
            if outcome is None:
                break
            self._waiting.popleft()
            result, length = outcome
            if result:
                self._busy.append((preamble.position, preamble.position + length))
                yield Heard(preamble.centroid, length, result, self._fit, self._complete_stages(preamble, length))
            self._fit = None
        settled = self._waiting[0].position if self._waiting else self._finder.searched_to
        self._read_noise(settled)
        self._line.drop_before(min(settled, self._noise_read_to) - _MARGIN)

    def _symbols(self, preamble: Preamble, count: int) -> Array | str | None:
        """`count` symbols from the middle of the first guard; None if they are still to come."""
        start = round(preamble.centroid) + CHIRP + GUARD // 2
        if self._end is not None and start + count * SYMBOL - GUARD > self._end + 1:
            return "cut"
        samples = self._line.read(start, count * SYMBOL)
        return samples if len(samples) == count * SYMBOL else None

    def _attempt(self, preamble: Preamble) -> tuple[Frame | str, int] | None:
        """The result and its length; an empty reason for what is not worth counting; None to wait for samples."""
        sure = preamble.score >= SURELY_A_CHIRP
        if self._fit is None:
            self._stages = {} if self._tapped else None
            if preamble.repeated:
                counted = preamble.position < self._type_b_until or not sure
                if not counted:
                    self._type_b_until = preamble.position + _TYPE_B_PREAMBLE - GUARD
                return "" if counted else "type_b", _TYPE_B_PREAMBLE
            samples = self._symbols(preamble, HEADER_SYMBOLS)
            if samples is None:
                return None
            chirp = self._line.read(preamble.position, CHIRP) if sure else None
            shape = self._noise.shape
            fit = (
                samples
                if isinstance(samples, str)
                else self._demodulator.headers.read(chirp, samples, shape, self._stages)
            )
            if isinstance(fit, str):
                if fit == "type_bc":
                    self._type_b_until = preamble.position + frame_length(0) + _TYPE_B_PREAMBLE - GUARD
                return fit if sure else "", frame_length(0)
            self._fit = fit
        symbols = self._fit.header.symbols
        samples = self._symbols(preamble, HEADER_SYMBOLS + symbols)
        if samples is None:
            return None
        if isinstance(samples, str):
            return samples, frame_length(symbols)
        frame = self._demodulator.payloads.read(self._fit, samples, self._noise.shape, self._check, self._stages)
        return frame, frame_length(symbols)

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

    def _complete_stages(self, preamble: Preamble, length: int) -> Fields | None:
        if self._stages is None:
            return None
        start = preamble.position - 2 * CHIRP
        self._stages.update(
            baseband=self._line.read(start, length + 4 * CHIRP).copy(),
            baseband_start=start,
            correlation=preamble.profile,
            score=preamble.score,
            noise_shape=self._noise.shape,
            header=self._fit and self._fit.header,
            gain=self._fit and self._fit.line.gain,
        )
        return self._stages
