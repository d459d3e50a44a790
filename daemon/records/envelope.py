"""The envelope that every record wears."""

import json
import secrets
from collections import Counter

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.timestamps import iso_time

SCHEMA = 1
TOPICS = {"frame": "frames", "metrics": "metrics", "event": "events", "topology": "topology", "image": "images"}


def to_json(record: Fields) -> str:
    return json.dumps(record, separators=(",", ":"), allow_nan=False)


class Envelope:
    def __init__(self, node: str, source: str, signal: str, stream_id: str | None = None) -> None:
        self.signal = signal
        self._common = {"signal": signal, "node": node, "source": source}
        self._stream_id = stream_id or secrets.token_hex(8)
        self._numbers: Counter[str] = Counter()  # by kind, so that a missing number shows a loss
        self.clock_synced: bool | None = None

    def wrap(self, kind: str, fields: Fields, time_s: float | None, offset_s: float | None = None) -> Fields:
        self._numbers[kind] += 1
        return {
            "schema": SCHEMA,
            "kind": kind,
            "id": f"{self._stream_id}-{kind}-{self._numbers[kind]}",
            **self._common,
            "time": iso_time(time_s),
            "clock_synced": self.clock_synced,
            "offset_s": offset_s,
            **fields,
        }
