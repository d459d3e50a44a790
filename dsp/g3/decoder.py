"""The G3 decoder: samples in; frames, events and metrics out."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.blocks.slicer import SlicedDecoder
from gridsniff.dsp.g3.band import EDGES_HZ, room_hz
from gridsniff.dsp.g3.conventions import BY_PART, CHOICES, USUAL
from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.mac.analyser import Analyser, HeardFrame
from gridsniff.dsp.g3.phy import channel, layout
from gridsniff.dsp.g3.phy.header_reader import HeaderReader
from gridsniff.dsp.g3.phy.layout import DECIMATION, RATE_HZ, SCHEMES, SYMBOL
from gridsniff.dsp.g3.phy.payload_reader import PayloadReader
from gridsniff.dsp.g3.phy.receiver import CELL, CHUNK, Heard, Receiver
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.carriers import channel_shape
from gridsniff.dsp.line.clock import StreamClock
from gridsniff.dsp.line.condition import LineCondition
from gridsniff.dsp.line.front_end import FrontEnd
from gridsniff.dsp.line.metrics import Overlaps, Tally
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock, Tap
from gridsniff.dsp.units import decibels, millionths

_PASS_HZ = 29_500.0
_SEARCH_EFFORT = 0.5
_CLEAR_DB = 3.0


def _quality(heard: Heard) -> Fields:
    fit, payload = heard.fit, heard.payload
    assert fit and heard.header
    rows = len(fit.errors) + 1
    noise = sum(fit.line.noise.tolist())  # numpy's own is slower on so few
    power = float(np.vdot(fit.line.gain, fit.line.gain).real) - noise / rows
    error = (sum(fit.errors.tolist()) + (sum(payload.errors.tolist()) if payload else 0)) / (
        rows - 1 + heard.header.symbols
    )
    wrong = (fit.bit_errors + (payload.bit_errors if payload else 0)) / (
        rows * len(fit.carriers) + (payload.bit_count if payload else 0)
    )
    needed_db = (heard.header.scheme if payload else SCHEMES["robust"]).plain_snr_db
    return {
        "snr_db": decibels(power / noise),
        "mer_db": decibels(1 / (error + 1e-30)),
        "level_db": decibels(power),
        "pre_fec_ber": millionths(wrong),
        "margin_db": decibels(power / noise / 10 ** (needed_db / 10)),
    }


class G3Decoder(SlicedDecoder):
    def __init__(
        self,
        *,
        payload: str = "full",
        conventions: Mapping[str, str] | None = None,
        effort: float = 4.0,
        silence_s: float = 86400.0,
        tap: Tap | None = None,
    ) -> None:
        super().__init__(CHUNK / RATE_HZ)
        self.conventions, self._tap = Adoption(USUAL, CHOICES, BY_PART, conventions or {}), tap
        self._budgets = dear, searches = [Budget(one, SYMBOL / DECIMATION, RATE_HZ) for one in (effort, _SEARCH_EFFORT)]
        self._headers = HeaderReader(self.conventions, dear)
        self._payloads = PayloadReader(self.conventions, dear, searches, frames.passes)
        self._analyser = Analyser(payload == "headers", silence_s)
        self.topology = self._analyser.topology
        self._condition = LineCondition(EDGES_HZ, RATE_HZ, CELL)
        self._tally, self._overlaps = Tally(), Overlaps()
        self._level_unit: str | None = None
        self._clock = StreamClock()

    def _begin(self, first: SampleBlock) -> None:
        room_hz(first.rate_hz, first.center_hz if first.is_complex else None)
        self._front = FrontEnd(first, layout.CENTER_HZ, RATE_HZ, _PASS_HZ)
        self._headers.doubt = channel.doubts(first.is_complex)
        self._receiver = Receiver(self._headers, self._payloads, self._condition, self._tap is not None)
        self._condition.begin(first, self._front.recent.read)
        self._clock.begin(first)
        self._level_unit = "dB" + first.unit

    def _process(self, samples: Array) -> list[Record]:
        self._tally.listened_s += self._clock.advance(len(samples))
        baseband = self._front.process(samples)
        for budget in self._budgets:
            budget.earn(len(baseband))
        return self._records(self._receiver.process(baseband))

    def _finish(self) -> list[Record]:
        return self._records([*self._receiver.process(self._front.flush()), *self._receiver.finish()])

    def _records(self, heard: Iterable[Heard]) -> list[Record]:
        records = [record for one in heard for record in self._hear(one)]
        records += self._analyser.advance(round(self._clock.now_s, 6), self._clock.listened_s(self._clock.now_s))
        events, self.conventions.events = self.conventions.events, []
        records += (Record("event", round(self._clock.now_s, 6), event) for event in events)
        return records + self._condition.take_events(self.topology.margins_db)

    def _learn(self, heard: Heard, margin_db: float | None) -> None:
        """With one bit on a carrier the interleavers are alike, so such a frame cannot choose between them."""
        assert heard.header and heard.conventions and heard.payload
        payload, tells = heard.payload, heard.header.scheme.bits > 1
        if payload.is_sound:
            self.conventions.confirm("header", heard.conventions)
            if tells:
                self.conventions.confirm("payload", payload.conventions)
        if (margin_db or 0) > _CLEAR_DB:
            self.conventions.notice("header", heard.conventions if payload.is_sound else None)
            if tells:
                self.conventions.notice("payload", payload.conventions if payload.is_sound else None)

    def _hear(self, heard: Heard) -> list[Record]:
        offset_s, duration_s = (
            millionths(self._clock.start_s + max(0, heard.position) / RATE_HZ),
            heard.length / RATE_HZ,
        )
        self._tally.busy_s += duration_s
        if self._tap and heard.stages is not None:
            self._tap(
                "frame",
                heard.stages | {"offset_s": offset_s, "duration_s": duration_s, "channel": 1, "result": heard.failure},
            )
        header, fit, payload = heard.header, heard.fit, heard.payload
        if heard.failure or not header or not fit:
            records = [Record("failure", offset_s, {"reason": heard.failure, "duration_s": duration_s, "channel": 1})]
        else:
            quality: Fields = _quality(heard) | {"level_unit": self._level_unit}
            phy: Fields = {
                "frame_type": None,
                "channel": 1,
                "scheme": payload and header.scheme.name,
                "symbols": header.symbols,
            }
            phy |= {
                "duration_s": duration_s,
                "delimiter": header.delimiter,
                "masked_carriers": layout.CARRIERS - len(fit.carriers),
            }
            phy |= (
                {"coherent": header.coherent, "tone_map": header.tone_map}
                if payload
                else {"more_segments": header.wants_more}
            )
            if payload:
                self._learn(heard, quality["margin_db"])
                self._tally.coherent_frames += payload.passes > 0
            times = offset_s, self._clock.listened_s(offset_s), self._time_at(offset_s)
            mpdu = payload.mpdu if payload else header.answers
            records = self._analyser.hear(HeardFrame(mpdu, *times, phy, quality, partial(channel_shape, fit.line.gain)))
        self._tally.add(records, self._overlaps)
        return records

    def shed(self, shedding: bool) -> None:
        """Leaves out the coherent detector."""
        self._budgets[0].frozen = shedding

    def take_metrics(self) -> Fields:
        tally, self._tally, line = self._tally, Tally(), self._condition.take()
        tally.add_noise([self._condition.floor] if self._condition.floor else [])
        return tally.describe(self._level_unit) | {"conventions": self.conventions.describe(), "line": line}
