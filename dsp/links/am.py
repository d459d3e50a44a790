"""AM: audio on a complex carrier, and an envelope detector that finds the carrier by itself."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import fft

from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.blocks.slicer import SlicedDecoder
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock, Tap
from gridsniff.dsp.units import decibels

CARRIER, INDEX = 0.25, 0.2  # of the sample rate; of the carrier
AUDIO_RATE_HZ = 48_000
_AUDIO_HZ = 16e3
_DC_BLOCK = 2 * np.pi * 5 / AUDIO_RATE_HZ
_CLEAR = 100.0  # a carrier's bin over the median one
_FADED = 0.2


def modulate(
    audio: Iterable[Array], audio_hz: float, rate_hz: float, carrier: float = CARRIER, index: float = INDEX
) -> Iterator[Array]:
    """A carrier of unit power, from audio between -1 and 1."""
    resampler, mixer = Resampler(audio_hz, rate_hz, min(0.45 * audio_hz, 0.2 * rate_hz)), Mixer(carrier, 1.0)
    for chunk in audio:
        yield mixer.process(1 + np.float32(index) * resampler.process(chunk.astype(np.complex64)).real)
    yield mixer.process(1 + np.float32(index) * resampler.flush().real)


def find_carrier(samples: Array, rate_hz: float) -> float | None:
    """A radio's own DC can outshine the carrier, so DC counts only if nothing clear of it does."""
    power, frequencies = (
        np.abs(fft.fft(samples * np.hanning(len(samples)))) ** 2,
        fft.fftfreq(len(samples), 1 / rate_hz),
    )
    floor = max(_CLEAR * float(np.median(power)), 1e-4 * float(power.max()))
    for candidates in (power * (np.abs(frequencies) > 1.25 * _AUDIO_HZ), power):
        peak = int(candidates.argmax())
        near = np.abs(frequencies - frequencies[peak]) <= _AUDIO_HZ
        if candidates[peak] > floor and power[peak] >= power[near].max():
            return float(frequencies[peak])
    return None


@kernel
def _detect(baseband: Array, level: float, audio: Array) -> float:
    """The envelope against its own slow mean."""
    for n in range(len(baseband)):
        envelope = abs(baseband[n])
        level += _DC_BLOCK * (envelope - level)
        audio[n] = envelope / (level + 1e-30) - 1
    return level


class AmDecoder(SlicedDecoder):
    def __init__(self, *, tap: Tap | None = None) -> None:
        super().__init__(0.05)
        self._tap = tap
        self._chain: tuple[Mixer, Resampler] | None = None
        self._carrier_hz = self._level = self._deepest = 0.0
        self._level_unit: str | None = None

    def _begin(self, first: SampleBlock) -> None:
        self._rate_hz, self._now_s, self._level_unit, self._chain = (
            first.rate_hz,
            first.offset_s,
            "dB" + first.unit,
            None,
        )
        if not first.is_complex or first.rate_hz < 40e3:
            raise InputError("AM needs complex samples at 40 kS/s or more; check --format and --rate")

    def _audio(self, baseband: Array, offset_s: float) -> list[Record]:
        audio = np.empty(len(baseband), np.float32)
        self._level = _detect(baseband, self._level, audio)
        if len(audio) > 1000:  # the ends of a signal are no measure of it
            self._deepest = max(self._deepest, float(np.percentile(audio, 99.5)))
        if self._tap:
            self._tap(
                "audio", {"offset_s": offset_s, "baseband": baseband, "audio": audio, "carrier_hz": self._carrier_hz}
            )
        return [Record("audio", offset_s, {"rate_hz": AUDIO_RATE_HZ}, audio)]

    def _process(self, samples: Array) -> list[Record]:
        offset_s, records = self._now_s, []
        self._now_s += len(samples) / self._rate_hz
        if self._chain is None:
            if len(samples) < 64 or (carrier_hz := find_carrier(samples, self._rate_hz)) is None:
                return []
            self._chain = (
                Mixer(-carrier_hz, self._rate_hz),
                Resampler(self._rate_hz, AUDIO_RATE_HZ, _AUDIO_HZ, 1.4 * _AUDIO_HZ),
            )
            self._carrier_hz, self._level = carrier_hz, 0.0
        baseband = self._chain[1].process(self._chain[0].process(samples))
        if not len(baseband):
            return []
        level = float(np.abs(baseband[len(baseband) // 2 :]).mean())
        if not self._level:
            self._level = level
            records.append(Record("event", offset_s, {"event": "lock", "freq_offset_hz": self._carrier_hz}))
        elif level < _FADED * self._level:
            self._chain = None
            records.append(Record("event", offset_s, {"event": "lock_lost", "error": "the carrier is gone"}))
        return records + self._audio(baseband, offset_s)

    def _finish(self) -> list[Record]:
        return self._audio(self._chain[1].flush(), self._now_s) if self._chain else []

    def take_metrics(self) -> Fields:
        deepest, self._deepest, locked = self._deepest, 0.0, self._chain is not None
        return {
            "locked": locked,
            "freq_offset_hz": self._carrier_hz if locked else None,
            "power_db": decibels(self._level**2) if locked else None,
            "level_unit": self._level_unit,
            "modulation_index": round(deepest, 3) if deepest else None,
        }
