"""Runs every power-line decoder side by side. One speaks only once it has decoded a frame.

Each hears the other's frames as failures and noise. So what one has to say is held back for a moment, and dropped unless a
frame of its own follows. While none has found anything, the first speaks for the line.
"""

from collections import Counter, deque
from dataclasses import replace
from operator import attrgetter

from gridsniff.daemon.signals.auto.options import Options
from gridsniff.daemon.signals.table import SIGNALS, line_signals
from gridsniff.dsp.stream import Decoder, Fields, Record, SampleBlock, Tap

_HELD_S = 10.0


class AutoDecoder:
    def __init__(self, options: Options, live: bool) -> None:
        self._options = options
        ((self._bands_of, self._bands),) = [
            (name, finder()) for name in line_signals() if (finder := SIGNALS[name].part("preambles", "BandFinder"))
        ]
        self.parts: dict[str, Decoder] = {
            name: SIGNALS[name].part("receiver", "make_searcher")(options.of(name), live) for name in line_signals()
        }
        self.found: list[tuple[str, int | None]] = []  # signals and channels
        self._held = {name: deque[Record]() for name in self.parts}
        self._covered = list(self.parts)
        self._band: tuple[float, float | None] | None = None

    @property
    def speakers(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.found)) or self._covered[:1]

    def _announced(self, name: str, records: list[Record]) -> list[Record]:
        news, has_channels = [], "channel" in SIGNALS[name].options.model_fields
        for record in (record for record in records if record.kind == "frame"):
            if (name, channel := record.fields["phy"]["channel"] if has_channels else None) not in self.found:
                self.found.append((name, channel))
                news.append(Record("event", record.offset_s, {"event": "signal_found", "channel": channel}))
        return [replace(record, fields={"signal": name} | record.fields) for record in news + records]

    def _released(self, new: dict[str, list[Record]], bands: list[Record], now_s: float) -> list[Record]:
        for name, records in new.items():
            self._held[name] += self._announced(name, records)
        released = [replace(record, fields={"signal": self._bands_of} | record.fields) for record in bands]
        for name, held in self._held.items():
            speaks = name in self.speakers and bool(self.found or not self._bands.preambles)
            while held and ((speaks and self.found) or now_s - held[0].offset_s > _HELD_S):
                record = held.popleft()
                released += [record] * speaks
        return sorted(released, key=attrgetter("offset_s")) if len(self.speakers) > 1 else released

    def feed(self, block: SampleBlock) -> list[Record]:
        if (band := (block.rate_hz, block.center_hz if block.is_complex else None)) != self._band:
            self._options.check_band(*band)
            self._covered, self._band = self._options.covered(*band), band
        new = {name: self.parts[name].feed(block) for name in self._covered}
        return self._released(new, self._bands.feed(block), block.offset_s)

    def flush(self) -> list[Record]:
        return self._released(
            {name: part.flush() for name, part in self.parts.items()}, self._bands.flush(), float("inf")
        )

    def shed(self, shedding: bool) -> None:
        for part in self.parts.values():
            part.shed(shedding)  # type: ignore[attr-defined]

    def take_all_metrics(self) -> list[Fields]:
        """One for each signal that was found."""
        taken, bands = {name: part.take_metrics() for name, part in self.parts.items()}, dict(self._bands.preambles)
        self._bands.preambles = Counter(dict.fromkeys(bands, 0))
        # The edges of frames in another band would pass for impulses.
        more: Fields = {"other_bands": bands} | ({} if self.found else {"line": None}) if bands else {}
        return [{"signal": name} | taken[name] | more for name in self.speakers]

    def take_metrics(self) -> Fields:
        return self.take_all_metrics()[0]


def make_decoder(options: Options, live: bool, tap: Tap | None) -> Decoder:
    return AutoDecoder(options, live)


def warm_up() -> None:
    for name in line_signals():
        SIGNALS[name].compile()
