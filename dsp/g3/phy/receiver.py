"""The streaming PHY for one unbroken stretch of baseband."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks import tones
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.g3.conventions import Conventions
from gridsniff.dsp.g3.phy.header import Header
from gridsniff.dsp.g3.phy.header_reader import HeaderFit, HeaderReader
from gridsniff.dsp.g3.phy.layout import ALL_CARRIERS, DECIMATION, RATE_HZ, frame_ticks, header_symbols
from gridsniff.dsp.g3.phy.payload_reader import Payload, PayloadReader
from gridsniff.dsp.g3.phy.preamble import LENGTH, SURELY_A_PREAMBLE, Preamble, PreambleFinder
from gridsniff.dsp.g3.phy.symbols import MOST_HEADER_SYMBOLS, samples_needed
from gridsniff.dsp.line.condition import LineCondition, idle_cells
from gridsniff.dsp.stream import Array, Fields

CHUNK = 24 * tones.HOP  # all work is done in these, so results do not depend on the caller's blocks
CELL = 48
_MOST_TONES = 10  # a preamble is 36 of them
_MARGIN = 2 * LENGTH
_EDGE = 16


class Heard(NamedTuple):
    """What followed one preamble."""

    position: int
    length: int
    failure: str | None
    fit: HeaderFit | None = None
    header: Header | None = None
    conventions: Conventions | None = None  # of the header
    payload: Payload | None = None
    stages: Fields | None = None


class Receiver:
    def __init__(self, headers: HeaderReader, payloads: PayloadReader, condition: LineCondition, tapped: bool) -> None:
        self._headers, self._payloads, self._condition, self._tapped = headers, payloads, condition, tapped
        self._input, self._line = Tape(), Tape(lead_in=_MARGIN)
        self._tones = tones.ToneRemover(_MOST_TONES)
        self._finder = PreambleFinder()
        self._waiting: deque[Preamble] = deque()
        self._fit: HeaderFit | None = None  # of the first waiting preamble
        self._stages: Fields | None = None
        self._busy: list[tuple[int, int]] = []
        self._idle_read_to = 0
        self._end: int | None = None

    def process(self, baseband: Array) -> Iterator[Heard]:
        self._input.append(baseband)
        while len(self._input.data) >= CHUNK:
            yield from self._work(self._input.take(CHUNK))

    def finish(self) -> Iterator[Heard]:
        self._end = self._input.end
        rest = self._input.take(CHUNK)
        # Enough silence to push the last sample through the tone remover and the correlator.
        yield from self._work(np.pad(rest, (0, -len(rest) % tones.HOP + 5 * tones.HOP)))

    def _work(self, chunk: Array) -> Iterator[Heard]:
        count = self._tones.onto(self._line, chunk)
        self._waiting.extend(self._finder.process(self._line.read(self._line.end - count, count)))
        while self._waiting and (heard := self._attempt(self._waiting[0])):
            preamble, self._fit = self._waiting.popleft(), None
            if heard.fit or preamble.score >= SURELY_A_PREAMBLE:
                self._busy.append((heard.position, heard.position + heard.length))
                if self._stages is not None:
                    self._stages.update(
                        correlation=preamble.profile, score=preamble.score, header=heard.header, fit=heard.fit
                    )
                yield heard._replace(stages=self._stages) if self._tapped else heard
        settled = self._waiting[0].position if self._waiting else self._finder.searched_to
        self._read_idle(settled if self._end is None else self._end)
        self._line.drop_before(min(settled, self._idle_read_to) - _MARGIN)

    def _is_cut(self, position: int, symbols: int) -> bool:
        return self._end is not None and position + samples_needed(symbols) > self._end + 1

    def _attempt(self, preamble: Preamble) -> Heard | None:
        """None to wait for samples."""
        position, plain = preamble.position, header_symbols(ALL_CARRIERS)
        samples = self._line.data[position - self._line.start :]
        if self._fit is None:
            self._stages = {} if self._tapped else None
            if self._is_cut(position, plain):
                return Heard(position, frame_ticks(plain) // DECIMATION, "cut")
            if len(samples) < samples_needed(MOST_HEADER_SYMBOLS):
                return None
            fit = self._headers.read(samples, preamble.score >= SURELY_A_PREAMBLE, self._stages)
            if isinstance(fit, str):
                return Heard(position, frame_ticks(plain) // DECIMATION, fit)
            self._fit = fit
        fit, first = self._fit, None
        counts = [header_symbols(fit.carriers) + header.symbols_after for header, _ in fit.readings]
        if self._end is None and len(samples) < samples_needed(max(counts)):
            return None
        for (header, conventions), count in zip(fit.readings, counts, strict=True):
            failure, payload = "cut" if self._is_cut(position, count) else None, None
            if not header.is_reply and not failure:
                payload = self._payloads.read(header, fit, samples, self._headers.doubt, self._stages)
            heard = Heard(position, frame_ticks(count) // DECIMATION, failure, fit, header, conventions, payload)
            if payload and payload.is_sound:
                return heard
            first = heard if first is None or header.is_reply else first
        return first

    def _read_idle(self, until: int) -> None:
        start, count = self._idle_read_to, (until - _EDGE - self._idle_read_to) // CELL
        if count > 0:
            idle = idle_cells(start, count, CELL, self._busy, _EDGE)
            self._idle_read_to += count * CELL
            self._busy = [span for span in self._busy if span[1] + _EDGE > self._idle_read_to]
            self._condition.hear(start / RATE_HZ, self._line.read(start, count * CELL), idle)
