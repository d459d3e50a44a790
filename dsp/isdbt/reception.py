"""One spell of lock: from symbols, through TMCC, to packets."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.isdbt import tables, tmcc
from gridsniff.dsp.isdbt.acquisition import Found
from gridsniff.dsp.isdbt.demapper import Demapper, data_bits
from gridsniff.dsp.isdbt.equaliser import Equaliser, by_symbol
from gridsniff.dsp.isdbt.layer_decoder import Decoded, LayerDecoder
from gridsniff.dsp.isdbt.layout import FRAME_SYMBOLS
from gridsniff.dsp.isdbt.tracking import Tracker
from gridsniff.dsp.stream import Array, Tap

_FEWEST_SYMBOLS = 12
_FRAMES_TO_WAIT = 6  # for a TMCC that passes its check
_MISSED_SYNCS = 2
_BATCHES_AT_ONCE = 4  # for the layer's decoder, whose tables then stay in the caches: about a quarter of a second


class Lost(Exception):
    """The message says why."""


class Reception:
    def __init__(self, found: Found, buffer: SampleBuffer, totals: defaultdict[str, float], tap: Tap | None) -> None:
        """Sums for the metrics are added to `totals`."""
        self.geometry, self._buffer, self._totals = found.geometry, buffer, totals
        self.tracker = tracker = Tracker(found, buffer.start)
        self.tmcc: tmcc.Tmcc | None = None
        self._tap = tap
        self._signalling = SampleBuffer(np.float32)
        self._tmcc_carriers = np.array(tables.TMCC_CARRIERS[self.geometry.mode])
        self._held: Array = np.zeros((0, self.geometry.width), np.complex64)  # symbols that wait for their gains
        self._frame_start = self._missed = 0
        self._waiting: list[tuple[Array, Array]] = []
        self._soft: list[Array] = []
        self._chain: tuple[Demapper, LayerDecoder] | None = None
        # Settle on the first samples, so that none of them is wasted.
        first = np.empty((tracker.available(buffer), self.geometry.width), np.complex64)
        for _ in range(2):
            tracker.correct(tracker.read(buffer, first), 1.0)
        scout = Equaliser(self.geometry)
        scout.learn(tracker.read(buffer, first))
        tracker.position += scout.delay
        self._equaliser = Equaliser(self.geometry)

    def _next_batch(self, count: int) -> tuple[Array, Array]:
        """The carriers and their gains, four symbols late. The very first four are dropped."""
        tracker, equaliser, held = self.tracker, self._equaliser, len(self._held)
        joined = np.empty((held + count, self.geometry.width), np.complex64)
        joined[:held], fresh = self._held, joined[held:]
        rows, guard = tracker.read(self._buffer, fresh), tracker.guard_coherence(self._buffer, count)
        tracker.advance(count)
        if not tracker.correct(rows, guard):
            raise Lost("the pilots are gone")
        equaliser.learn(rows)
        tracker.steer(equaliser.delay)
        self._buffer.drop_before(round(tracker.position) - self.geometry.symbol)
        self._totals["batches"] += 1
        self._totals["power"] += tracker.power
        self._totals["noise"] += equaliser.noise * self.geometry.carriers
        gains = equaliser.process(rows)
        with_last, self._held = joined[-4 * len(gains) - 1 : -4], joined[-5:]
        self._signalling.append(soft := tmcc.soft_bits(with_last, self._tmcc_carriers))
        if self._tap:
            shown = np.s_[:, : self.geometry.carriers]
            self._tap(
                "symbols", {"carriers": with_last[1:][shown], "gains": by_symbol(gains)[shown], "tmcc_soft": soft}
            )
        return with_last[1:], gains

    def _find_frame(self) -> None:
        soft = self._signalling.data
        for start in tmcc.sync_starts(soft):
            if start % 4 == 0 and (found := tmcc.read(soft[start : start + FRAME_SYMBOLS], self.geometry.mode)):
                self._frame_start = start + FRAME_SYMBOLS
                self._adopt(found, -start % FRAME_SYMBOLS)
                return
        if len(soft) > _FRAMES_TO_WAIT * FRAME_SYMBOLS:
            raise Lost("no TMCC passes its parity check")

    def _adopt(self, found: tmcc.Tmcc, first_symbol: int) -> None:
        self.tmcc, layer = found, found.layers[0]
        if layer and not found.obstacle():
            self._chain = Demapper(self.geometry, layer), LayerDecoder(self.geometry, layer, first_symbol)

    def _follow_frames(self, current: tmcc.Tmcc) -> None:
        while self._signalling.end >= self._frame_start + FRAME_SYMBOLS:
            soft = self._signalling.read(self._frame_start, FRAME_SYMBOLS)
            self._frame_start += FRAME_SYMBOLS
            self._signalling.drop_before(self._frame_start)
            self._missed = 0 if tmcc.sync_starts(soft) else self._missed + 1
            if self._missed >= _MISSED_SYNCS:
                raise Lost("the frame's sync word has moved")
            self.tmcc = found = tmcc.read(soft, self.geometry.mode) or current
            if (found.layers[0], found.obstacle()) != (current.layers[0], current.obstacle()):
                raise Lost("layer A has changed")

    def _demap_waiting(self) -> None:
        while self.tmcc and self._waiting:
            carriers, gains = self._waiting.pop(0)
            if self._chain:
                soft, error = self._chain[0].process(carriers, gains)
                self._soft.append(soft)
                self._totals["demapped"] += 1
                self._totals["error"] += error
                if self._tap:
                    self._tap("demapped", {"soft": data_bits(soft, self.geometry), "error": error})

    def _decoded(self, least_batches: int) -> Iterator[Decoded]:
        if self._chain and len(self._soft) >= least_batches:
            soft, self._soft = np.concatenate(self._soft), []
            yield self._chain[1].process(soft)

    def process(self, last: bool = False) -> Iterator[Decoded]:
        """Raises Lost when the lock ends."""
        while (count := self.tracker.available(self._buffer)) >= (_FEWEST_SYMBOLS if last else self.tracker.count):
            try:
                self._waiting.append(self._next_batch(count))
                self._follow_frames(self.tmcc) if self.tmcc else self._find_frame()
            except Lost:
                yield from self._decoded(1)
                raise
            self._demap_waiting()
            yield from self._decoded(_BATCHES_AT_ONCE)
        if last and self._chain:
            yield from self._decoded(1)
            yield self._chain[1].process(np.empty(0, np.int8), last=True)
