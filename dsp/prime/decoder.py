"""The PRIME decoder: samples in; frames, events and metrics out."""

from collections.abc import Iterable, Mapping, Sequence

from gridsniff.dsp.blocks.slicer import SlicedDecoder
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.listener import ChannelListener, OffsetFinder
from gridsniff.dsp.prime.mac.analyser import Analyser, HeardPdu
from gridsniff.dsp.prime.metrics import Tally
from gridsniff.dsp.prime.phy.demodulator import Demodulator
from gridsniff.dsp.prime.phy.layout import RATE_HZ
from gridsniff.dsp.prime.phy.noise import NoiseTracker
from gridsniff.dsp.prime.phy.payload_reader import Method
from gridsniff.dsp.prime.phy.receiver import CHUNK, Heard, Receiver
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock, Tap
from gridsniff.dsp.units import decibels

_OUTAGE_S = 10.0  # a longer gap is the sniffer's silence, not the meters'
_CLEAR_MARGIN = 10 ** (3 / 10)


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
        silence_s: float = 900.0,
        max_offset_hz: float = 0.0,
        hard_decisions: bool = False,
        slope_only: bool = False,
        tap: Tap | None = None,
    ) -> None:
        super().__init__(CHUNK / RATE_HZ)
        self._wanted, self._method, self._tap = channels, Method(effort, hard_decisions, slope_only), tap
        self._conventions = Conventions.from_names(dict(conventions or {}))
        self._offsets = OffsetFinder(self._conventions, max_offset_hz)
        self._analyser = Analyser(sna, payload == "headers", hold_s, silence_s)
        self.topology = self._analyser.topology
        self._lasting: dict[int, tuple[Demodulator, NoiseTracker]] = {}
        self._channels: list[ChannelListener] = []
        self._tally = Tally()
        self._level_unit: str | None = None
        self._start_s = self._now_s = self._outage_s = 0.0
        self._rate_hz = 1.0

    def _begin(self, first: SampleBlock) -> None:
        self._channels = []
        for number in tuning.choose(self._wanted, first.rate_hz, first.center_hz if first.is_complex else None):
            if number not in self._lasting:
                demodulator = Demodulator(self._conventions, number, first.is_complex, self._method)
                self._lasting[number] = (demodulator, NoiseTracker())
            receiver = Receiver(self._conventions, *self._lasting[number], self._analyser.check, self._tap is not None)
            self._channels.append(ChannelListener(number, first, receiver, self._offsets))
        if not 0 <= first.offset_s - self._now_s <= _OUTAGE_S:
            self._outage_s += first.offset_s - self._now_s
        self._start_s = self._now_s = first.offset_s
        self._rate_hz, self._level_unit = first.rate_hz, "dB" + first.unit

    def _process(self, samples: Array) -> list[Record]:
        self._now_s += len(samples) / self._rate_hz
        self._tally.listened_s += len(samples) / self._rate_hz
        records = [record for channel in self._channels for record in self._hear(channel, channel.process(samples))]
        return self._counted(records + self._analyser.advance(self._now_s, self._now_s - self._outage_s))

    def _finish(self) -> list[Record]:
        return self._counted([record for channel in self._channels for record in self._hear(channel, channel.finish())])

    def flush(self) -> list[Record]:
        return super().flush() + self._counted(self._analyser.flush())

    def _counted(self, records: list[Record]) -> list[Record]:
        for record in records:
            if record.kind == "frame":
                self._tally.add_frame(record.fields)
        return records

    def _hear(self, channel: ChannelListener, heard: Iterable[Heard]) -> list[Record]:
        records = []
        for one in heard:
            offset_s = round(self._start_s + max(0.0, one.position) / RATE_HZ, 6)
            duration_s = one.length / RATE_HZ
            self._tally.busy_s += duration_s / len(self._channels)
            if self._tap and one.stages is not None:
                place = {"offset_s": offset_s, "duration_s": duration_s, "channel": channel.number}
                self._tap("frame", one.stages | place | {"result": one.result, "conventions": self._conventions})
            if isinstance(one.result, str):
                self._tally.failures[one.result] += 1
                records.append(Record("failure", offset_s, {"reason": one.result, "duration_s": duration_s}))
                continue
            frame, scheme = one.result, one.result.header.scheme
            self._tally.coherent_frames += frame.passes > 0
            phy = {"frame_type": "A", "channel": channel.number, "scheme": scheme.name, "symbols": frame.header.symbols}
            phy["duration_s"] = round(duration_s, 6)
            quality = {
                "snr_db": decibels(frame.quality.snr),
                "mer_db": decibels(frame.quality.mer),
                "level_db": decibels(frame.quality.power),
                "level_unit": self._level_unit,
                "pre_fec_ber": round(frame.quality.pre_fec_ber, 6),
            }
            # A coded frame's errors come in bursts, which do not repeat from frame to frame.
            clear = scheme.coded or frame.quality.mer > _CLEAR_MARGIN * 10 ** (scheme.textbook_snr_db / 10)
            times = (offset_s, offset_s - self._outage_s, self._time_at(offset_s))
            records += self._analyser.hear(HeardPdu(frame.pdu, *times, phy, quality, clear))
        self._tally.add_noise(channel.receiver.noise_readings)
        channel.receiver.noise_readings.clear()
        return records

    def take_metrics(self) -> Fields:
        tally, self._tally = self._tally, Tally()
        return tally.describe(self._level_unit)
