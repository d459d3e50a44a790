"""The PRIME decoder: samples in; frames, events and metrics out."""

from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.blocks.slicer import SlicedDecoder
from gridsniff.dsp.line.carriers import channel_shape
from gridsniff.dsp.line.clock import StreamClock
from gridsniff.dsp.line.condition import LineCondition
from gridsniff.dsp.line.metrics import Overlaps, Tally
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import BY_FRAME_TYPE, CHOICES, USUAL, Conventions
from gridsniff.dsp.prime.listener import ChannelListener, OffsetFinder
from gridsniff.dsp.prime.mac.analyser import Analyser, HeardPdu
from gridsniff.dsp.prime.phy.clear_run import PARTS, PUBLISHED, ClearRun
from gridsniff.dsp.prime.phy.demodulator import Demodulator
from gridsniff.dsp.prime.phy.header import passing_checks
from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.heard import Heard
from gridsniff.dsp.prime.phy.layout import BAND_HZ, BY_PROTOCOL, FORMS, RATE_HZ, Scheme
from gridsniff.dsp.prime.phy.noise import NoiseTracker
from gridsniff.dsp.prime.phy.payload_reader import Frame, Method
from gridsniff.dsp.prime.phy.quality import published
from gridsniff.dsp.prime.phy.receiver import CHUNK, Receiver
from gridsniff.dsp.prime.phy.silence import CELL
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock, Tap
from gridsniff.dsp.units import millionths

_MOST_IN_DOUBT = 4
_SAME_START_S = 0.005
_CLEAR_PREAMBLE = 0.6
_CLEAR_MARGIN = 10 ** (3 / 10)


def _phy(frame_type: str, channel: int, scheme: Scheme, symbols: int, length: int) -> Fields:
    return {
        "frame_type": frame_type,
        "channel": channel,
        "scheme": scheme.name,
        "symbols": symbols,
        "duration_s": length / RATE_HZ,
    }


class PrimeDecoder(SlicedDecoder):
    def __init__(
        self,
        *,
        channels: Sequence[int] | str | None = None,
        sna: Iterable[str] = (),
        payload: str = "full",
        conventions: Mapping[str, str] | None = None,
        effort: float = 4.0,
        hold_s: float = 120.0,
        silence_s: float | None = None,
        max_offset_hz: float = 0.0,
        hard_decisions: bool = False,
        slope_only: bool = False,
        tap: Tap | None = None,
    ) -> None:
        self._chunk = CHUNK // 4 if max_offset_hz else CHUNK  # a correction takes hold only in the next one
        super().__init__(self._chunk / RATE_HZ)
        self._wanted, self._tap = channels, tap
        reads_runs = not (tap or max_offset_hz or hard_decisions or slope_only)
        self._method = Method(effort, hard_decisions, slope_only, reads_runs)
        self.conventions = Adoption(USUAL, CHOICES, BY_FRAME_TYPE, conventions or {})
        self._offsets = OffsetFinder(self.conventions, max_offset_hz)
        self._analyser = Analyser(sna, payload == "headers", hold_s, silence_s)
        self.topology = self._analyser.topology
        self._lasting: dict[int, tuple[Demodulator, NoiseTracker]] = {}
        self._channels: list[ChannelListener] = []
        self._tally = Tally()
        self._condition: LineCondition | None = None  # of the first channel
        self._level_unit: str | None = None
        self._clock = StreamClock()
        self._overlaps = Overlaps()
        self._doubtful: Counter[Conventions] = Counter()
        self._spread_starts_s: deque[float] = deque(maxlen=64)

    def _begin(self, first: SampleBlock) -> None:
        self._channels = []
        for number in tuning.choose(self._wanted, first.rate_hz, first.center_hz if first.is_complex else None):
            if number not in self._lasting:
                demodulator = Demodulator(self.conventions, number, self._method)
                self._lasting[number] = (demodulator, NoiseTracker())
            middle_hz = tuning.channel_hz(number)
            self._condition = self._condition or LineCondition(
                (middle_hz - BAND_HZ / 2, middle_hz + BAND_HZ / 2), RATE_HZ, CELL
            )
            condition = None if self._channels else self._condition
            receiver = Receiver(
                *self._lasting[number], self._analyser.check, self._tap is not None, condition, self._chunk
            )
            self._channels.append(ChannelListener(number, first, receiver, self._offsets))
            if condition:
                condition.begin(first, self._channels[0].front.recent.read)
        self._clock.begin(first)
        self._level_unit = "dB" + first.unit

    def _process(self, samples: Array) -> list[Record]:
        self._tally.listened_s += self._clock.advance(len(samples))
        records = [record for channel in self._channels for record in self._hear(channel, channel.process(samples))]
        return self._counted(
            records + self._analyser.advance(self._clock.now_s, self._clock.listened_s(self._clock.now_s))
        )

    def _finish(self) -> list[Record]:
        return self._counted([record for channel in self._channels for record in self._hear(channel, channel.finish())])

    def flush(self) -> list[Record]:
        return super().flush() + self._counted(self._analyser.flush())

    def _counted(self, records: list[Record]) -> list[Record]:
        self._tally.add(records, self._overlaps)
        records += self._condition.take_events(self.topology.margins_db) if self._condition else ()
        events, self.conventions.events = self.conventions.events, []
        return records + [Record("event", round(self._clock.now_s, 6), event) for event in events]

    def _doubt_others(self, confirmed: Conventions) -> None:
        if self._doubtful:
            variants = (replace(confirmed, header_crc=one) for one in self.conventions.open_values("header_crc"))
            self._doubtful -= Counter(dict.fromkeys(variants, _MOST_IN_DOUBT))

    def _confirm(self, fit: HeaderFit) -> None:
        """Now and then a header passes two kinds of check. It counts only if no header comes that tells them apart."""
        form, open_checks = fit.header.form, self.conventions.open_values("header_crc")
        if not self.conventions.holds(form.name, fit.conventions):
            self._doubtful[fit.conventions] += 1
            in_doubt = sum(variant in open_checks for variant in passing_checks(fit.bits, form)) > 1
            if in_doubt and self._doubtful[fit.conventions] < _MOST_IN_DOUBT:
                return
        else:
            self._doubt_others(fit.conventions)
        self.conventions.confirm(form.name, fit.conventions)

    def _offset_s(self, position: float) -> float:
        """A stretch may start inside its first chirp."""
        return millionths(self._clock.start_s + (position / RATE_HZ if position > 0.0 else 0.0))

    def _hear(self, channel: ChannelListener, heard: Iterable[Heard | ClearRun]) -> list[Record]:
        records = []
        for one in heard:
            if isinstance(one, ClearRun):
                records += self._hear_run(one, channel.number)
                continue
            offset_s = self._offset_s(one.position)
            duration_s = one.length / RATE_HZ
            self._tally.busy_s += duration_s / len(self._channels)
            if self._tap and one.stages is not None:
                place = {"offset_s": offset_s, "duration_s": duration_s, "channel": channel.number}
                self._tap("frame", one.stages | place | {"result": one.result, "frame_type": one.frame_type})
            if one.fit or (one.score > _CLEAR_PREAMBLE and one.result == "header_crc"):
                self.conventions.notice(FORMS[one.frame_type].name, one.fit.conventions if one.fit else None)
            if isinstance(one.result, Frame) and one.fit:
                records += self._analyser.hear(self._pdu(one, one.result, one.fit, channel.number, offset_s))
            elif one.result != "several_channels" or self._is_first_to_hear(offset_s):
                records.append(
                    Record(
                        "failure", offset_s, {"reason": one.result, "duration_s": duration_s, "channel": channel.number}
                    )
                )
        self._tally.add_noise(channel.receiver.silence.readings)
        channel.receiver.silence.readings.clear()
        return records

    def _is_first_to_hear(self, offset_s: float) -> bool:
        """Each of its channels hears a frame that spans several."""
        first = all(abs(offset_s - other_s) > _SAME_START_S for other_s in self._spread_starts_s)
        self._spread_starts_s.append(offset_s)
        return first

    def _quality(self, figures: Sequence[float | None]) -> Fields:
        snr_db, mer_db, level_db, ber, margin_db = figures
        return {
            "snr_db": snr_db,
            "mer_db": mer_db,
            "level_db": level_db,
            "level_unit": self._level_unit,
            "pre_fec_ber": ber,
            "margin_db": margin_db,
        }

    def _hear_run(self, run: ClearRun, channel: int) -> list[Record]:
        listened_s, time_s = self._clock.listened_s(0.0), self._time_at(0.0)  # at offset 0
        pdus = []
        for position, protocol, symbols, length, pdu, _, figures in zip(*run[1:], strict=True):
            offset_s, quality = self._offset_s(position), self._quality(figures[PUBLISHED])
            phy = _phy("A", channel, BY_PROTOCOL[protocol], symbols, length)
            own_time_s, shape = None if time_s is None else time_s + offset_s, figures[PARTS:].copy
            pdus.append(HeardPdu(pdu, offset_s, listened_s + offset_s, own_time_s, phy, quality, shape))
        records = self._analyser.hear_all(pdus)
        self._doubt_others(run.conventions)
        self.conventions.confirm("A", run.conventions, run.proofs.count(True))
        self._tally.busy_s += sum(run.lengths) / RATE_HZ / len(self._channels)
        return records

    def _pdu(self, one: Heard, frame: Frame, fit: HeaderFit, channel: int, offset_s: float) -> HeardPdu:
        scheme, measured = frame.header.scheme, frame.quality
        self._tally.coherent_frames += frame.passes > 0
        phy = _phy(one.frame_type, channel, scheme, frame.header.symbols, one.length)
        return HeardPdu(
            frame.pdu,
            offset_s,
            self._clock.listened_s(offset_s),
            self._time_at(offset_s),
            phy | {"recovered": True} if one.recovered else phy,
            self._quality(published(measured, frame.pre_fec_ber, scheme)),
            shape=partial(channel_shape, fit.line.gain),
            # A coded frame's errors come in bursts, which do not repeat from frame to frame.
            clear=scheme.coded or measured.mer > _CLEAR_MARGIN * scheme.textbook_snr,
            needs_proof=fit.needs_proof,
            on_proof=partial(self._confirm, fit),
        )

    def shed(self, shedding: bool) -> None:
        """Leaves out the coherent detector and the undoing of collisions."""
        for demodulator, _ in self._lasting.values():
            demodulator.shed(shedding)

    def take_metrics(self) -> Fields:
        tally, self._tally = self._tally, Tally()
        return tally.describe(self._level_unit) | {
            "conventions": self.conventions.describe(),
            "line": self._condition and self._condition.take(),
        }
