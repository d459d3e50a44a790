"""Analyses a log of frames as if they had just been received."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from gridsniff.daemon.records.envelope import Envelope
from gridsniff.dsp.stream import Fields, Record
from gridsniff.dsp.timestamps import unix_time

_PHY = dict.fromkeys(("frame_type", "channel", "scheme", "symbols", "duration_s"))
_QUALITY = dict.fromkeys(("snr_db", "mer_db", "level_db", "level_unit", "pre_fec_ber", "margin_db"))
_WORDS = ("frame_type", "scheme", "level_unit")
_KEPT = {"id": str, "node": str, "source": str, "clock_synced": bool}


def _number(value: object) -> float | None:
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    return value if isinstance(value, (int, float)) and abs(value) < 1e12 else None


def _section(given: object, blank: dict[str, None]) -> Fields:
    section: Fields = blank.copy()
    if not isinstance(given, dict):
        return section
    for name, value in given.items():
        if name in _WORDS and name in blank:
            section[name] = value if isinstance(value, str) else None
        elif name in blank:
            section[name] = _number(value)
    return section


class LogReplay(ABC):
    extras: tuple[str, ...] = ()  # of `phy`, kept where a line has them
    topology: Any

    def __init__(self, envelope: Envelope) -> None:
        self._envelope, self._kept = envelope, deque[Fields]()
        self._clock_s, self._last_frame = 0.0, Fields()
        self._previous_s: float | None = None
        self._time_s: float | None = None  # of the last frame

    @staticmethod
    def recognises(pdu: bytes) -> bool:
        """Whether these bytes alone prove to be this signal's, in a log that does not name it."""
        return False

    @abstractmethod
    def hear(self, pdu: bytes, clock_s: float, time_s: float | None, phy: Fields, quality: Fields) -> list[Record]: ...

    def flush(self) -> list[Record]:
        return []

    def _wrapped(self, records: list[Record], now_s: float | None) -> Iterator[Fields]:
        for record in records:
            time_s = record.time_s if record.kind == "frame" else record.time_s or now_s
            wrapped = self._envelope.wrap(record.kind, record.fields, time_s, record.offset_s)
            if record.kind == "frame":
                wrapped.update(self._kept.popleft())
                self._last_frame = wrapped
            elif self._last_frame:  # an event is of the line on which its frame was heard
                wrapped.update(node=self._last_frame["node"], source=self._last_frame["source"])
            yield wrapped

    def _read(self, pdu: bytes, line: Fields) -> tuple[bytes, float, float | None, Fields, Fields]:
        """The arguments of `hear`."""
        offset_s = _number(line["offset_s"] if "offset_s" in line else line.get("t"))
        time_s = unix_time(line["time"]) if "time" in line else _number(line.get("time_s"))
        self._time_s = time_s = time_s if time_s and 0 < time_s < 2e11 else None
        if (now_s := time_s or offset_s) is not None:
            if self._previous_s is not None and now_s > self._previous_s:
                self._clock_s += now_s - self._previous_s
            self._previous_s = now_s
        kept: Fields = {"offset_s": offset_s}
        for key in _KEPT:
            if key in line and isinstance(line[key], _KEPT[key]):
                kept[key] = line[key]
        if "withheld_bytes" in line and (withheld := _number(line["withheld_bytes"])) and withheld > 0:
            kept |= {"withheld_bytes": int(withheld), "integrity": "unchecked", "mac": None}
            kept["mpdu"], pdu = pdu.hex(), b""  # a part of a PDU cannot be checked again
        self._kept.append(kept)
        phy, quality = _section(given := line.get("phy"), _PHY), _section(line.get("quality"), _QUALITY)
        if isinstance(given, dict):
            phy |= {name: given[name] for name in self.extras if isinstance(given.get(name), int | str)}
        return pdu, self._clock_s, time_s, phy, quality

    def take(self, entries: Iterable[tuple[bytes, Fields]]) -> list[Fields]:
        """Each is a PDU, and whatever else the log says of it. Its time is ISO 8601 text, or `time_s` in Unix seconds."""
        frames = [self._read(pdu, line) for pdu, line in entries]
        heard = [
            (self.hear(pdu, clock_s, time_s, phy, quality), time_s) for pdu, clock_s, time_s, phy, quality in frames
        ]
        return [wrapped for records, time_s in heard for wrapped in self._wrapped(records, time_s)]

    def describe_topology(self) -> Fields:
        return self._envelope.wrap("topology", self.topology.describe(), self._time_s)

    def finish(self) -> list[Fields]:
        return list(self._wrapped(self.flush(), self._time_s))
