"""Brings one channel to baseband for its receiver, and keeps it centred when a converter's oscillator is off."""

from collections.abc import Iterator

import numpy as np

from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy.demodulator import Demodulator
from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.layout import RATE_HZ, SYMBOL
from gridsniff.dsp.prime.phy.noise import NoiseTracker
from gridsniff.dsp.prime.phy.payload_reader import Method
from gridsniff.dsp.prime.phy.receiver import CHUNK, Heard, Receiver
from gridsniff.dsp.stream import Array, SampleBlock

_PASS_HZ = 24_500.0
_TURN_HZ = RATE_HZ / (2 * np.pi * SYMBOL)  # for each radian from symbol to symbol
_SEARCH_STEP_HZ = 150.0  # a header's own turn tells the rest, up to 111 Hz either way
_SEARCH_AFTER_S = 5.0
_AROUND_S = (0.002, 0.009)  # before and after a chirp, to the end of its header


class OffsetFinder:
    """An offset of more than a carrier's width leaves the chirp audible but the header unreadable. This tries them all."""

    def __init__(self, conventions: Conventions, max_offset_hz: float) -> None:
        self._conventions, self.max_offset_hz = conventions, max_offset_hz
        self.offset_hz = 0.0
        self.settled_s = -float("inf")  # when a header last passed, or a search was made

    def _try(self, samples: Array, first: SampleBlock, number: int, offset_hz: float) -> Iterator[HeaderFit]:
        receiver = Receiver(
            self._conventions,
            Demodulator(self._conventions, number, True, Method(effort=0)),
            NoiseTracker(),
            lambda pdu: None,
            False,
        )
        trial = OffsetFinder(self._conventions, 0.0)
        trial.offset_hz = offset_hz
        listener = ChannelListener(number, first, receiver, trial)
        return (heard.fit for heard in (*listener.process(samples), *listener.finish()) if heard.fit)

    def search(self, samples: Array, first: SampleBlock, number: int) -> None:
        fits = [
            (float(fit.line.errors.mean()), offset_hz + fit.line.turn * _TURN_HZ)
            for offset_hz in np.arange(-self.max_offset_hz, self.max_offset_hz + 1, _SEARCH_STEP_HZ).tolist()
            for fit in self._try(samples, first, number, offset_hz)
        ]
        if fits:
            self.offset_hz = min(fits)[1]


class ChannelListener:
    """For one stretch."""

    def __init__(self, number: int, first: SampleBlock, receiver: Receiver, offsets: OffsetFinder) -> None:
        self.number, self.receiver, self._first, self._offsets = number, receiver, first, offsets
        self._gain = np.float32(1 if first.is_complex else 2**0.5)  # a real signal's other half is filtered out
        self._shift_hz = (first.center_hz if first.is_complex else 0) - tuning.channel_hz(number)
        self._mixer = Mixer(self._shift_hz - offsets.offset_hz, first.rate_hz)
        self._resampler = Resampler(first.rate_hz, RATE_HZ, min(_PASS_HZ, 0.49 * first.rate_hz))
        self._recent = Tape()

    def process(self, samples: Array) -> Iterator[Heard]:
        heard = self.receiver.process(self._resampler.process(self._mixer.process(samples)) * self._gain)
        return self._steering(heard, samples) if self._offsets.max_offset_hz else heard

    def _steering(self, heard: Iterator[Heard], samples: Array) -> Iterator[Heard]:
        offsets, rate_hz, turns = self._offsets, self._first.rate_hz, []
        self._recent.drop_before(self._recent.end - round(2 * CHUNK * rate_hz / RATE_HZ))
        self._recent.append(samples)
        for one in heard:
            at_s = one.position / RATE_HZ
            start = round((at_s - _AROUND_S[0]) * rate_hz)
            if one.fit:
                turns.append(one.fit.line.turn)
                offsets.settled_s = self._first.offset_s + at_s
            elif self._first.offset_s + at_s - offsets.settled_s > _SEARCH_AFTER_S and start >= self._recent.start:
                offsets.search(self._recent.read(start, round(sum(_AROUND_S) * rate_hz)), self._first, self.number)
                offsets.settled_s = self._first.offset_s + at_s
            yield one
        if turns:  # gently, since frames still on their way were mixed before this correction
            offsets.offset_hz += 0.25 * float(np.median(turns)) * _TURN_HZ
        self._mixer.retune(self._shift_hz - offsets.offset_hz)

    def finish(self) -> Iterator[Heard]:
        yield from self.receiver.process(self._resampler.flush() * self._gain)
        yield from self.receiver.finish()
