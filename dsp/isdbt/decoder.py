"""The one-seg decoder: samples in; a transport stream, events and metrics out."""

from collections import defaultdict

import numpy as np

from gridsniff.dsp.blocks import tones
from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.blocks.slicer import SlicedDecoder
from gridsniff.dsp.isdbt import acquisition
from gridsniff.dsp.isdbt.layer_decoder import Decoded
from gridsniff.dsp.isdbt.layout import FRAME_SYMBOLS, RATE_HZ, UNIT_BYTES
from gridsniff.dsp.isdbt.reception import Lost, Reception
from gridsniff.dsp.isdbt.tmcc import Tmcc
from gridsniff.dsp.isdbt.transport import Programs
from gridsniff.dsp.isdbt.tuning import require_cover
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock, Tap
from gridsniff.dsp.units import decibels, share

_PASS_HZ = 240e3
_LEAST_DC = 0.002  # of the power


def _remove_dc(samples: Array) -> None:
    """A radio's own DC sits on the middle carrier. So does a pilot, whose small mean must stay."""
    mean = samples.sum() / max(1, len(samples))
    if abs(mean) ** 2 * len(samples) > _LEAST_DC * np.vdot(samples, samples).real:
        samples -= mean


class IsdbtDecoder(SlicedDecoder):
    def __init__(self, *, tap: Tap | None = None) -> None:
        super().__init__(acquisition.SAMPLES / RATE_HZ)
        self._tap = tap
        self._totals: defaultdict[str, float] = defaultdict(float)
        self._programs = Programs()
        self._reception: Reception | None = None
        self._announced: Tmcc | None = None
        self._packet_s: float | None = None  # when the last packet came out
        self._resumed = False
        self._level_unit: str | None = None

    def _begin(self, first: SampleBlock) -> None:
        require_cover(first.rate_hz, first.center_hz if first.is_complex else None)
        # Announced with the next samples: at the end of a file, the lock was not lost.
        self._pending_events = self._drop("samples were lost") if self._reception else []
        self._resampler = Resampler(first.rate_hz, RATE_HZ, _PASS_HZ)
        self._buffer, self._start_s, self._level_unit = SampleBuffer(), first.offset_s, "dB" + first.unit
        self._tones, self._count = tones.ToneRemover(), 0

    @property
    def _now_s(self) -> float:
        return self._start_s + self._buffer.start / RATE_HZ

    @property
    def has_signal(self) -> bool:
        return self._reception is not None

    @property
    def has_names(self) -> bool:
        return bool(self._programs.services)

    def _event(self, name: str, **details: object) -> Record:
        return Record("event", self._now_s, {"event": name, **details})

    def _process(self, samples: Array) -> list[Record]:
        _remove_dc(resampled := self._resampler.process(samples))
        self._count += len(resampled)
        self._tones.onto(self._buffer, resampled)
        events, self._pending_events = self._pending_events, []
        return events + self._run(last=False)

    def _finish(self) -> list[Record]:
        self._tones.onto(self._buffer, np.zeros(2 * tones.HOP, np.complex64))
        self._buffer.claim(self._count - self._buffer.end)  # gives back the zeros that pushed the last samples through
        return self._run(last=True)

    def _search(self) -> Reception | None:
        while self._reception is None and len(self._buffer.data) >= acquisition.SAMPLES:
            samples = self._buffer.data[: acquisition.SAMPLES]
            if found := acquisition.acquire(samples):
                self._reception, self._resumed = Reception(found, self._buffer, self._totals, self._tap), True
                if self._tap:
                    self._tap("found", {"offset_s": self._now_s, "found": found, "baseband": samples})
            else:
                self._totals["idle"] += 1
                self._totals["idle_power"] += float(np.vdot(samples, samples).real) / len(samples)
                self._buffer.take(acquisition.SAMPLES)
        return self._reception

    def _announce(self, reception: Reception) -> list[Record]:
        before, found = self._announced, reception.tmcc
        if found is None or found == before:
            return []
        self._announced, records, described = found, [], found.describe(reception.geometry)
        if before is None:
            obstacle = found.obstacle()
            records.append(
                self._event("unsupported", error=obstacle, tmcc=described)
                if obstacle
                else self._event("lock", tmcc=described)
            )
        if found.alarm != bool(before and before.alarm):
            records.append(self._event("emergency_alarm", active=found.alarm))
        return records

    def _packets(self, decoded: Decoded, reception: Reception) -> list[Record]:
        totals = self._totals
        totals["coded_bits"] += decoded.coded_bits
        totals["coded_errors"] += decoded.coded_errors
        if not len(decoded.packets):
            return []
        totals["packets"] += len(decoded.packets) - decoded.lost
        totals["lost"] += decoded.lost
        totals["flips"] += decoded.flips
        if self._resumed and self._packet_s is not None and reception.tmcc and (layer := reception.tmcc.layers[0]):
            frames = (self._now_s - self._packet_s) * RATE_HZ / (FRAME_SYMBOLS * reception.geometry.symbol)
            totals["lost"] += max(0, round(frames * layer.frame_packets(reception.geometry)) - len(decoded.packets))
        self._packet_s, self._resumed = self._now_s, False
        return [
            Record("stream", self._now_s, {"packets": len(decoded.packets)}, self._programs.process(decoded.packets))
        ]

    def _run(self, last: bool) -> list[Record]:
        records: list[Record] = []
        while reception := self._search():
            try:
                for decoded in reception.process(last):
                    records += self._announce(reception) + self._packets(decoded, reception)
                return records + self._announce(reception)
            except Lost as reason:
                self._buffer.drop_before(round(reception.tracker.position))
                records += self._drop(str(reason))
        return records

    def _drop(self, reason: str) -> list[Record]:
        was_locked, self._reception, self._announced = self._announced, None, None
        return [self._event("lock_lost", error=reason)] if was_locked else []

    def take_metrics(self) -> Fields:
        totals, reception = self._totals.copy(), self._reception
        self._totals.clear()
        heard = totals["batches"] + totals["idle"]
        found = reception.tmcc if reception else None
        return {
            "locked": bool(found and totals["batches"]),
            "power_db": decibels((totals["power"] + totals["idle_power"]) / heard) if heard else None,
            "level_unit": self._level_unit,
            "snr_db": decibels(totals["power"] / totals["noise"] - 1) if totals["noise"] else None,
            "mer_db": decibels(totals["demapped"] / totals["error"]) if totals["error"] else None,
            "ber_before_viterbi": share(totals["coded_errors"], totals["coded_bits"]),
            "ber_before_rs": share(totals["flips"], totals["packets"] * 8 * UNIT_BYTES),
            "packets": int(totals["packets"]),
            "packets_lost": int(totals["lost"]),
            "freq_offset_hz": round(reception.tracker.offset_hz, 1) if reception and found else None,
            "clock_ppm": round(reception.tracker.clock_ppm, 1) if reception and found else None,
            "tmcc": found.describe(reception.geometry) if reception and found else None,
            "services": [{"id": number, "name": name} for number, name in sorted(self._programs.services.items())],
        }
