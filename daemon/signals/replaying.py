"""Analyses a log of frames as if they had just been received."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress

from gridsniff.daemon.records.envelope import Envelope
from gridsniff.daemon.records.pipeline import Result
from gridsniff.dsp.stream import Fields, Record
from gridsniff.dsp.timestamps import unix_time

_PHY = ("frame_type", "channel", "scheme", "symbols", "duration_s")
_QUALITY = ("snr_db", "mer_db", "level_db", "level_unit", "pre_fec_ber", "margin_db")
_WORDS = ("frame_type", "scheme", "level_unit")


def _number(value: object) -> float | None:
    with suppress(ValueError):
        value = float(value) if isinstance(value, str) else value
    return value if isinstance(value, int | float) and abs(value) < 1e12 else None


def _section(given: object, names: tuple[str, ...]) -> Fields:
    values = given if isinstance(given, dict) else {}
    words = {name: value for name in _WORDS if isinstance(value := values.get(name), str)}
    return {name: words.get(name) if name in _WORDS else _number(values.get(name)) for name in names}


class LogReplay(ABC):
    extras: tuple[str, ...] = ()  # of `phy`, kept where a line has them

    def __init__(self, envelope: Envelope) -> None:
        self._envelope, self._kept = envelope, deque[Fields]()

    @abstractmethod
    def hear(self, pdu: bytes, clock_s: float, time_s: float | None, phy: Fields, quality: Fields) -> list[Record]: ...

    def flush(self) -> list[Record]:
        return []

    def _finished(self, records: list[Record]) -> Iterator[Result]:
        for record in records:
            wrapped = self._envelope.wrap(record.kind, record.fields, record.time_s, record.offset_s)
            yield wrapped | (self._kept.popleft() if record.kind == "frame" else {}), None

    def run(self, frames: Iterable[tuple[bytes, Fields]]) -> Iterator[Result]:
        clock_s, previous_s = 0.0, None
        for pdu, line in frames:
            offset_s, time_s = _number(line.get("offset_s", line.get("t"))), unix_time(line.get("time"))
            if (now_s := time_s or offset_s) is not None:
                clock_s += 0 if previous_s is None else max(0.0, now_s - previous_s)
                previous_s = now_s
            kept: Fields = {key: line[key] for key in ("id", "node", "source") if isinstance(line.get(key), str)}
            kept["offset_s"] = offset_s
            if isinstance(line.get("clock_synced"), bool):
                kept["clock_synced"] = line["clock_synced"]
            if _number(line.get("withheld_bytes")):
                kept |= {"withheld_bytes": line["withheld_bytes"], "integrity": "unchecked", "mac": None}
                kept["mpdu"], pdu = pdu.hex(), b""  # a part of a PDU cannot be checked again
            self._kept.append(kept)
            phy, quality = _section(line.get("phy"), _PHY), _section(line.get("quality"), _QUALITY)
            given = line["phy"] if isinstance(line.get("phy"), dict) else {}
            phy |= {name: given[name] for name in self.extras if isinstance(given.get(name), int | str)}
            yield from self._finished(self.hear(pdu, clock_s, time_s, phy, quality))
        yield from self._finished(self.flush())
