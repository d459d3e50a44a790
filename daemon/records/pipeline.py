"""Blocks in, finished records out. `run`, `decode` and `inspect` all go through here."""

from collections.abc import Iterable, Iterator
from typing import Any

from gridsniff.daemon.records.envelope import Envelope
from gridsniff.dsp.stream import Decoder, Fields, Record, SampleBlock
from gridsniff.dsp.units import share

# A record, and the bulk content that goes with it.
Result = tuple[Fields, Any]


class Pipeline:
    def __init__(self, decoder: Decoder, envelope: Envelope) -> None:
        self.decoder, self.envelope = decoder, envelope
        self.offset_s = 0.0  # of the end of the last block
        self._epoch_s: float | None = None
        self._rate_hz: float | None = None
        self._samples = self._clipped = self._gaps = 0
        self._heard_s = self._lost_s = self._lost_already_s = 0.0

    def feed(self, block: SampleBlock) -> list[Result]:
        self._rate_hz, self.offset_s = block.rate_hz, block.offset_s + block.duration_s
        self._epoch_s = None if block.time_s is None else block.time_s - block.offset_s
        self._samples += len(block.samples)
        self._heard_s += block.duration_s
        self._clipped += block.clipped
        self._gaps += block.lost > 0
        self._lost_s += max(0.0, block.lost / block.rate_hz - self._lost_already_s)
        self._lost_already_s = 0.0
        return self.finished(self.decoder.feed(block))

    def flush(self) -> list[Result]:
        return self.finished(self.decoder.flush())

    def run(self, blocks: Iterable[SampleBlock], metrics_every_s: float) -> Iterator[list[Result]]:
        """A whole stream, with metrics by its own clock and once at its end."""
        told_s = 0.0
        for block in blocks:
            yield self.feed(block)
            if self.offset_s - told_s >= metrics_every_s:
                yield [(one, None) for one in self.metrics(self.time_at(self.offset_s), self.offset_s - told_s)]
                told_s = self.offset_s
        yield self.flush()
        yield [(one, None) for one in self.metrics(self.time_at(self.offset_s), self.offset_s - told_s)]

    def time_at(self, offset_s: float) -> float | None:
        return None if self._epoch_s is None else self._epoch_s + offset_s

    def finished(self, records: list[Record]) -> list[Result]:
        return [
            (self.envelope.wrap(r.kind, r.fields, r.time_s or self.time_at(r.offset_s), round(r.offset_s, 6)), r.data)
            for r in records
        ]

    def metrics(self, time_s: float | None, interval_s: float, starved_s: float = 0.0) -> list[Fields]:
        """One for each signal. `starved_s` is how long no block has come; it counts as lost now, and not again with the next block."""
        self._lost_s += max(0.0, starved_s - self._lost_already_s)
        self._lost_already_s = max(starved_s, self._lost_already_s)
        capture = {
            "rate_hz": self._rate_hz,
            "samples": self._samples,
            "covered": share(self._heard_s, self._heard_s + self._lost_s) or 0.0,
            "gaps": self._gaps,
            "lost_s": round(self._lost_s, 6),
            "clipping": share(self._clipped, self._samples),
        }
        self._samples = self._clipped = self._gaps = 0
        self._heard_s = self._lost_s = 0.0
        take_all = getattr(self.decoder, "take_all_metrics", lambda: [self.decoder.take_metrics()])
        every = ({"interval_s": round(interval_s, 3), **own, "capture": capture} for own in take_all())
        return [self.envelope.wrap("metrics", fields, time_s, round(self.offset_s, 6)) for fields in every]

    @property
    def parts(self) -> dict[str, Decoder]:
        """The decoder of each signal, by its name."""
        return getattr(self.decoder, "parts", {self.envelope.signal: self.decoder})

    def topology(self, signal: str, described: Fields, time_s: float | None, offset_s: float | None = None) -> Fields:
        return self.envelope.wrap("topology", described | {"signal": signal}, time_s, offset_s)

    @property
    def speakers(self) -> list[str]:
        """The signals that are heard."""
        return getattr(self.decoder, "speakers", [self.envelope.signal])
