"""The PRIME decoder: samples in; frames, events and metrics out."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.blocks.slicer import SlicedDecoder
from gridsniff.dsp.prime import tuning
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.mac.analyser import Analyser, HeardPdu
from gridsniff.dsp.prime.metrics import Tally
from gridsniff.dsp.prime.phy.demodulator import Demodulator
from gridsniff.dsp.prime.phy.layout import RATE_HZ
from gridsniff.dsp.prime.phy.noise import NoiseTracker
from gridsniff.dsp.prime.phy.receiver import CHUNK, Heard, Receiver
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock, Tap
from gridsniff.dsp.units import decibels

_PASS_HZ = 24_500.0
_OUTAGE_S = 10.0  # a longer gap is the sniffer's silence, not the meters'
_CLEAR_MARGIN = 10 ** (3 / 10)


class _Channel:
    """One channel's front end and receiver for one stretch."""

    def __init__(self, number: int, first: SampleBlock, receiver: Receiver) -> None:
        self.number, self.receiver = number, receiver
        self._gain = np.float32(1 if first.is_complex else 2**0.5)  # a real signal's other half is filtered out
        self._mixer = Mixer((first.center_hz if first.is_complex else 0) - tuning.channel_hz(number), first.rate_hz)
        self._resampler = Resampler(first.rate_hz, RATE_HZ, min(_PASS_HZ, 0.49 * first.rate_hz))

    def process(self, samples: Array) -> Iterable[Heard]:
        return self.receiver.process(self._resampler.process(self._mixer.process(samples)) * self._gain)

    def finish(self) -> Iterable[Heard]:
        yield from self.receiver.process(self._resampler.flush() * self._gain)
        yield from self.receiver.finish()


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
        tap: Tap | None = None,
    ) -> None:
        super().__init__(CHUNK / RATE_HZ)
        self._wanted, self._effort, self._tap = channels, effort, tap
        self._conventions = Conventions.from_names(dict(conventions or {}))
        self._analyser = Analyser(sna, payload == "headers", hold_s, silence_s)
        self.topology = self._analyser.topology
        self._lasting: dict[int, tuple[Demodulator, NoiseTracker]] = {}
        self._channels: list[_Channel] = []
        self._tally = Tally()
        self._level_unit: str | None = None
        self._start_s = self._now_s = self._outage_s = 0.0
        self._rate_hz = 1.0

    def _begin(self, first: SampleBlock) -> None:
        self._channels = []
        for number in tuning.choose(self._wanted, first.rate_hz, first.center_hz if first.is_complex else None):
            if number not in self._lasting:
                demodulator = Demodulator(self._conventions, number, first.is_complex, self._effort)
                self._lasting[number] = (demodulator, NoiseTracker())
            receiver = Receiver(self._conventions, *self._lasting[number], self._analyser.check, self._tap is not None)
            self._channels.append(_Channel(number, first, receiver))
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

    def _hear(self, channel: _Channel, heard: Iterable[Heard]) -> list[Record]:
        records = []
        for one in heard:
            offset_s = round(self._start_s + max(0.0, one.position) / RATE_HZ, 6)
            duration_s = one.length / RATE_HZ
            self._tally.busy_s += duration_s / len(self._channels)
            if self._tap and one.stages is not None:
                place = {"offset_s": offset_s, "stretch_s": self._start_s, "channel": channel.number}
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
