"""The state machine for one contiguous segment of baseband: waiting preamble -> header -> payload -> RxResult.

A step that lacks samples returns None, and is tried again with the next chunk.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from gridsniff.dsp.blocks import tones
from gridsniff.dsp.g3.conventions import Conventions
from gridsniff.dsp.g3.phy.header import Header
from gridsniff.dsp.g3.phy.header_reader import DecodedHeader, HeaderReader
from gridsniff.dsp.g3.phy.ofdm import MOST_HEADER_SYMBOLS, samples_needed
from gridsniff.dsp.g3.phy.params import ALL_CARRIERS, BAND_HZ, DECIMATION, RATE_HZ, frame_ticks, header_symbols
from gridsniff.dsp.g3.phy.payload_reader import Payload, PayloadReader
from gridsniff.dsp.g3.phy.sync import LENGTH, SURELY_A_PREAMBLE, Preamble, PreambleFinder
from gridsniff.dsp.line.condition import LineCondition, idle_cells
from gridsniff.dsp.line.noise_removal import NoiseRemover
from gridsniff.dsp.line.periodic import PeriodicRemover
from gridsniff.dsp.line.result import Failure, RxResult
from gridsniff.dsp.stream import Array, Fields

CHUNK = 24 * tones.HOP  # about so much is worked on at once
CELL = 48
_MOST_TONES = 10  # a preamble is 36 of them
_MARGIN = 2 * LENGTH
_EDGE = 16


class Frame(NamedTuple):
    header: Header
    conventions: Conventions  # of the header
    payload: Payload | None  # an ACK or a NACK has none


Result = RxResult[DecodedHeader, Frame]


class Receiver:
    def __init__(self, headers: HeaderReader, payloads: PayloadReader, condition: LineCondition, tapped: bool) -> None:
        self._headers, self._payloads, self._condition, self._tapped = headers, payloads, condition, tapped
        self._input = NoiseRemover(tones.ToneRemover(_MOST_TONES), PeriodicRemover(RATE_HZ, BAND_HZ), CHUNK, _MARGIN)
        self._line, self._finder = self._input.line, PreambleFinder()
        self._waiting: deque[Preamble] = deque()
        self._header: tuple[DecodedHeader, Fields | None] | None = None  # of the first waiting preamble, and its stages
        self._busy: list[tuple[int, int]] = []
        self._idle_read_to = 0

    def process(self, baseband: Array) -> Iterator[Result]:
        if count := self._input.process(baseband):
            yield from self._work(count)

    def finish(self) -> Iterator[Result]:
        yield from self._work(self._input.finish(hops=5))

    def _work(self, count: int) -> Iterator[Result]:
        self._waiting.extend(self._finder.process(self._line.read(self._line.end - count, count)))
        while self._waiting and (result := self._read(self._waiting[0])):
            preamble, self._header = self._waiting.popleft(), None
            if result.header or preamble.score >= SURELY_A_PREAMBLE:
                self._busy.append((preamble.position, preamble.position + result.length))
                if result.stages is not None:
                    result.stages.update(correlation=preamble.profile, score=preamble.score, decoded=result.header)
                    result.stages["periodic"] = self._input.periodic.stage
                yield result
        settled = self._waiting[0].position if self._waiting else self._finder.searched_to
        self._read_idle(settled if self._input.end is None else self._input.end)
        self._line.drop_before(min(settled, self._idle_read_to) - _MARGIN)
        self._input.periodic.is_suspected = self._condition.is_unsteady

    def _is_cut(self, position: int, symbols: int) -> bool:
        return self._input.end is not None and position + samples_needed(symbols) > self._input.end + 1

    def _read(self, preamble: Preamble) -> Result | None:
        position, usual = preamble.position, header_symbols(ALL_CARRIERS)
        samples = self._line.data[position - self._line.start :]
        if self._header is None:
            stages: Fields | None = {} if self._tapped else None
            header: DecodedHeader | Failure = Failure.CUT
            if not self._is_cut(position, usual):
                if len(samples) < samples_needed(MOST_HEADER_SYMBOLS):
                    return None
                header = self._headers.read(samples, preamble.score >= SURELY_A_PREAMBLE, stages)
            if isinstance(header, Failure):
                return RxResult(position, frame_ticks(usual) // DECIMATION, header, None, preamble.score, stages)
            self._header = header, stages
        return self._read_payload(preamble, samples, *self._header)

    def _read_payload(
        self, preamble: Preamble, samples: Array, decoded: DecodedHeader, stages: Fields | None
    ) -> Result | None:
        """Where a header passes its check in two ways, the payload's own check chooses."""
        counts = [header_symbols(decoded.carriers) + header.symbols_after for header, _ in decoded.readings]
        if self._input.end is None and len(samples) < samples_needed(max(counts)):
            return None
        chosen: Result | None = None
        for (header, conventions), count in zip(decoded.readings, counts, strict=True):
            read: Payload | Failure | None = Failure.CUT if self._is_cut(preamble.position, count) else None
            if not header.is_reply and not read:
                read = self._payloads.read(header, decoded, samples, self._headers.prior_variance, stages)
            payload = read if isinstance(read, Payload) else None
            outcome = read if isinstance(read, Failure) else Frame(header, conventions, payload)
            if chosen is None or header.is_reply or (payload and payload.crc_ok):
                chosen = RxResult(
                    preamble.position, frame_ticks(count) // DECIMATION, outcome, decoded, preamble.score, stages
                )
                if stages is not None:
                    stages["header"] = header
            if payload and payload.crc_ok:
                break
        return chosen

    def _read_idle(self, until: int) -> None:
        start, count = self._idle_read_to, (until - _EDGE - self._idle_read_to) // CELL
        if count > 0:
            idle = idle_cells(start, count, CELL, self._busy, _EDGE)
            self._idle_read_to += count * CELL
            self._busy = [span for span in self._busy if span[1] + _EDGE > self._idle_read_to]
            self._condition.hear(start / RATE_HZ, self._line.read(start, count * CELL), idle)
