"""The G3 decoder: samples in; frames, events and metrics out."""

from collections.abc import Mapping
from functools import partial

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.g3.band import EDGES_HZ, room_hz
from gridsniff.dsp.g3.conventions import BY_PART, CHOICES, USUAL
from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.mac.analyser import Analyser, HeardFrame
from gridsniff.dsp.g3.phy import estimation, params, quality
from gridsniff.dsp.g3.phy.header_reader import DecodedHeader, HeaderReader
from gridsniff.dsp.g3.phy.params import DECIMATION, RATE_HZ, SCHEMES, SYMBOL
from gridsniff.dsp.g3.phy.payload_reader import Payload, PayloadReader
from gridsniff.dsp.g3.phy.receiver import CELL, CHUNK, Frame, Receiver, Result
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.carriers import channel_response
from gridsniff.dsp.line.condition import LineCondition
from gridsniff.dsp.line.decoder import LineDecoder
from gridsniff.dsp.line.front_end import FrontEnd
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock, Tap

_PASS_HZ = 29_500.0
_SEARCH_EFFORT = 0.5
_CLEAR_DB = 3.0


def _quality(decoded: DecodedHeader, frame: Frame) -> Fields:
    payload, rows = frame.payload, len(decoded.errors) + 1
    errors = decoded.errors.tolist() + (payload.errors.tolist() if payload else [])
    wrong = decoded.bit_errors + (payload.bit_errors if payload else 0)
    counted = rows * len(decoded.carriers) + (payload.bit_count if payload else 0)
    needed_db = (frame.header.scheme if payload else SCHEMES["robust"]).plain_snr_db
    return quality.describe(decoded.line, rows, errors, wrong / counted, needed_db)


class G3Decoder(LineDecoder[DecodedHeader, Frame]):
    def __init__(
        self,
        *,
        payload: str = "full",
        conventions: Mapping[str, str] | None = None,
        effort: float = 4.0,
        silence_s: float = 86400.0,
        tap: Tap | None = None,
    ) -> None:
        self._analyser = Analyser(payload == "headers", silence_s)
        super().__init__(CHUNK, RATE_HZ, Adoption(USUAL, CHOICES, BY_PART, conventions or {}), self._analyser, tap)
        self._budgets = coherent, searches = [
            Budget(one, SYMBOL / DECIMATION, RATE_HZ) for one in (effort, _SEARCH_EFFORT)
        ]
        self._headers = HeaderReader(self.conventions, coherent)
        self._payloads = PayloadReader(self.conventions, coherent, searches, frames.passes)
        self._condition: LineCondition = LineCondition(EDGES_HZ, RATE_HZ, CELL)

    def _open(self, first: SampleBlock) -> None:
        room_hz(first.rate_hz, first.center_hz if first.is_complex else None)
        self._front = FrontEnd(first, params.CENTER_HZ, RATE_HZ, _PASS_HZ)
        self._headers.prior_variance = estimation.prior_variances(first.is_complex)
        self._receiver = Receiver(self._headers, self._payloads, self._condition, self._tap is not None)
        self._condition.begin(first, self._front.recent.read)

    def _receive(self, samples: Array | None) -> list[Record]:
        if samples is None:
            return self._records([*self._receiver.process(self._front.flush()), *self._receiver.finish()])
        baseband = self._front.process(samples)
        for budget in self._budgets:
            budget.earn(len(baseband))
        return self._records(self._receiver.process(baseband))

    def _learn(self, frame: Frame, payload: Payload, margin_db: float | None) -> None:
        """With one bit on a carrier the interleavers are alike, so such a frame cannot choose between them."""
        tells = frame.header.scheme.bits > 1
        if payload.crc_ok:
            self.conventions.confirm("header", frame.conventions)
            if tells:
                self.conventions.confirm("payload", payload.conventions)
        if (margin_db or 0) > _CLEAR_DB:
            self.conventions.notice("header", frame.conventions if payload.crc_ok else None)
            if tells:
                self.conventions.notice("payload", payload.conventions if payload.crc_ok else None)

    def _frame_records(self, result: Result, channel: int, offset_s: float) -> list[Record]:
        frame, decoded = result.outcome, result.header
        assert isinstance(frame, Frame) and decoded
        header, payload, measured = frame.header, frame.payload, _quality(decoded, frame)
        measured["level_unit"] = self._level_unit
        phy: Fields = {
            "frame_type": None,
            "channel": channel,
            "scheme": payload and header.scheme.name,
            "symbols": header.symbols,
            "duration_s": result.length / RATE_HZ,
            "delimiter": header.delimiter,
            "masked_carriers": params.CARRIERS - len(decoded.carriers),
        }
        if payload:
            phy |= {"coherent": header.coherent, "tone_map": header.tone_map, "pdc": header.pdc}
            self._learn(frame, payload, measured["margin_db"])
            self._tally.coherent_frames += payload.passes > 0
        else:
            phy["more_segments"] = header.wants_more
        times = offset_s, self._clock.listened_s(offset_s), self._time_at(offset_s)
        mpdu, response = payload.mpdu if payload else header.answers, partial(channel_response, decoded.line.gain)
        return self._analyser.hear(HeardFrame(mpdu, *times, phy, measured, response))

    def flush(self) -> list[Record]:
        return super().flush() + self._analyser.flush(round(self._clock.now_s, 6))

    def shed(self, shedding: bool) -> None:
        """Leaves out the coherent detector."""
        self._budgets[0].frozen = shedding

    def _describe_line(self) -> Fields:
        line = self._condition.take()
        self._tally.add_noise([self._condition.floor] if self._condition.floor else [])
        return line
