"""Brings one channel to baseband for its receiver, and keeps it centred when a converter's oscillator is off."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.line.front_end import FrontEnd
from gridsniff.dsp.line.result import Failure
from gridsniff.dsp.prime import spread, tuning
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy.header_reader import DecodedHeader
from gridsniff.dsp.prime.phy.params import PASS_HZ, RATE_HZ, SYMBOL
from gridsniff.dsp.prime.phy.payload_reader import Method
from gridsniff.dsp.prime.phy.receiver import Demodulator, Receiver, Result
from gridsniff.dsp.stream import Array, SampleBlock

_RADIAN_HZ = RATE_HZ / (2 * np.pi * SYMBOL)  # for each radian a symbol
_SEARCH_STEP_HZ = 150.0  # the leakage between a header's carriers tells the rest
_SEARCH_AFTER_S = 5.0
_AROUND_S = (0.002, 0.026)  # before and after a chirp, to the end of the longest header


def _error_hz(decoded: DecodedHeader) -> float:
    return (decoded.offset + decoded.line.offset) * _RADIAN_HZ


class OffsetFinder:
    """An offset of more than a carrier's width leaves the chirp audible but the header unreadable. This tries them all."""

    def __init__(self, adoption: Adoption[Conventions], max_offset_hz: float) -> None:
        self._adoption, self.max_offset_hz = adoption, max_offset_hz
        self.offset_hz = 0.0
        self.settled_s = -float("inf")  # when a header last passed, or a search was made

    def _try(self, samples: Array, first: SampleBlock, number: int, offset_hz: float) -> Iterator[DecodedHeader]:
        receiver = Receiver(Demodulator(self._adoption, number, Method(effort=0)), lambda pdu: None)
        trial = OffsetFinder(self._adoption, 0.0)
        trial.offset_hz = offset_hz
        listener = ChannelListener(number, first, receiver, trial)
        return (
            one.header
            for one in (*listener.process(samples), *listener.finish())
            if one.header and not one.header.needs_crc
        )

    def search(self, samples: Array, first: SampleBlock, number: int) -> None:
        fits = [
            (float(decoded.line.errors.mean()), offset_hz + _error_hz(decoded))
            for offset_hz in np.arange(-self.max_offset_hz, self.max_offset_hz + 1, _SEARCH_STEP_HZ).tolist()
            for decoded in self._try(samples, first, number, offset_hz)
        ]
        if fits:
            self.offset_hz = min(fits)[1]


class ChannelListener:
    """For one contiguous segment."""

    def __init__(self, number: int, first: SampleBlock, receiver: Receiver, offsets: OffsetFinder) -> None:
        self.number, self.receiver, self.first, self._offsets = number, receiver, first, offsets
        self.front = FrontEnd(
            first, tuning.channel_hz(number), RATE_HZ, PASS_HZ, bool(offsets.max_offset_hz or offsets.offset_hz)
        )
        if offsets.offset_hz:
            self.front.retune(offsets.offset_hz)

    def process(self, samples: Array) -> Iterator[Result]:
        results = self._sorted_out(self.receiver.process(self.front.process(samples)))
        return self._steering(results) if self._offsets.max_offset_hz else results

    def _around(self, one: Result, before_s: float, after_s: float) -> Array:
        """Empty if it has been forgotten."""
        start = round((one.position / RATE_HZ - before_s) * self.first.rate_hz)
        count = round((before_s + after_s) * self.first.rate_hz)
        return self.front.recent.read(start, count)

    def _sorted_out(self, results: Iterator[Result]) -> Iterator[Result]:
        rate_hz, center_hz = self.first.rate_hz, self.first.center_hz if self.first.is_complex else None
        for one in results:
            unread = one.outcome in (Failure.BURST, Failure.HEADER_CRC)
            around = self._around(one, spread.BEFORE_S, spread.AFTER_S) if unread else None
            if around is not None and spread.spans_channels(around, rate_hz, center_hz, self.number):
                yield replace(one, outcome=Failure.SEVERAL_CHANNELS)
            elif one.outcome is not Failure.BURST:
                yield one

    def _steering(self, results: Iterator[Result]) -> Iterator[Result]:
        offsets, errors_hz = self._offsets, []
        for one in results:
            at_s = self.first.offset_s + one.position / RATE_HZ
            if one.header:
                errors_hz.append(_error_hz(one.header))
                offsets.settled_s = at_s
            elif at_s - offsets.settled_s > _SEARCH_AFTER_S and len(around := self._around(one, *_AROUND_S)):
                offsets.search(around, self.first, self.number)
                offsets.settled_s = at_s
            yield one
        if errors_hz:  # gently, since frames still on their way were mixed before this correction
            offsets.offset_hz += 0.25 * float(np.median(errors_hz))
        self.front.retune(offsets.offset_hz)

    def finish(self) -> Iterator[Result]:
        yield from self._sorted_out(self.receiver.process(self.front.flush()))
        yield from self._sorted_out(self.receiver.finish())
