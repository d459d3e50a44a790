"""What the PRIME and G3 decoders share: they turn a receiver's results into records, and count them."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, Generic, Protocol

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.blocks.slicer import SlicedDecoder
from gridsniff.dsp.line.clock import StreamClock
from gridsniff.dsp.line.condition import LineCondition
from gridsniff.dsp.line.metrics import Overlaps, Tally
from gridsniff.dsp.line.result import Failure, Frame, Header, RxResult
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock, Tap
from gridsniff.dsp.units import millionths


class MacAnalyser(Protocol):
    topology: Any

    def advance(self, offset_s: float, listened_s: float) -> list[Record]: ...


class LineDecoder(SlicedDecoder, Generic[Header, Frame]):
    def __init__(
        self, chunk: int, baseband_hz: float, conventions: Adoption[Any], analyser: MacAnalyser, tap: Tap | None
    ) -> None:
        super().__init__(chunk / baseband_hz)
        self.conventions, self.topology = conventions, analyser.topology
        self._baseband_hz, self._advance_mac, self._tap = baseband_hz, analyser.advance, tap
        self._tally, self._overlaps, self._clock = Tally(), Overlaps(), StreamClock()
        self._condition: LineCondition | None = None
        self._level_unit: str | None = None

    @abstractmethod
    def _open(self, first: SampleBlock) -> None:
        """Sets up the receivers for the segment that starts with this block."""

    @abstractmethod
    def _receive(self, samples: Array | None) -> list[Record]:
        """Feeds the receivers, and passes their results to `_records`. None ends the segment."""

    @abstractmethod
    def _frame_records(self, result: RxResult[Header, Frame], channel: int, offset_s: float) -> list[Record]:
        """Hands a frame to the MAC."""

    def _begin(self, first: SampleBlock) -> None:
        self._open(first)
        self._clock.begin(first)
        self._level_unit = "dB" + first.unit

    def _process(self, samples: Array) -> list[Record]:
        self._tally.listened_s += self._clock.advance(len(samples))
        records, now_s = self._receive(samples), self._clock.now_s
        return self._counted(records + self._advance_mac(round(now_s, 6), self._clock.listened_s(now_s)))

    def _finish(self) -> list[Record]:
        return self._counted(self._receive(None))

    def _records(self, results: Iterable[RxResult[Header, Frame]], channel: int = 1, channels: int = 1) -> list[Record]:
        records = []
        for result in results:
            # A segment may start inside its first preamble.
            offset_s = millionths(self._clock.start_s + max(result.position, 0.0) / self._baseband_hz)
            duration_s = result.length / self._baseband_hz
            self._tally.busy_s += duration_s / channels
            if self._tap and result.stages is not None:
                place = {"offset_s": offset_s, "duration_s": duration_s, "channel": channel}
                self._tap("frame", result.stages | place | {"result": result.outcome, "frame_type": result.frame_type})
            if isinstance(result.outcome, Failure):
                failure = {"reason": result.outcome.value, "duration_s": duration_s, "channel": channel}
                records.append(Record("failure", offset_s, failure))
            else:
                records += self._frame_records(result, channel, offset_s)
        return records

    def _counted(self, records: list[Record]) -> list[Record]:
        self._tally.add(records, self._overlaps)
        records += self._condition.take_events(self.topology.margins_db) if self._condition else ()
        events, self.conventions.events = self.conventions.events, []
        return records + [Record("event", round(self._clock.now_s, 6), event) for event in events]

    def _describe_line(self) -> Fields | None:
        return self._condition.take() if self._condition else None

    def take_metrics(self) -> Fields:
        line = self._describe_line()
        tally, self._tally = self._tally, Tally()
        return tally.describe(self._level_unit) | {"conventions": self.conventions.describe(), "line": line}
