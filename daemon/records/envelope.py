"""The envelope that every record wears."""

import json
import secrets

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.timestamps import iso_time

SCHEMA = 1
TOPICS = {"frame": "frames", "metrics": "metrics", "event": "events", "topology": "topology", "image": "images"}


def to_json(record: Fields) -> str:
    return json.dumps(record, separators=(",", ":"), allow_nan=False)


class Envelope:
    def __init__(self, node: str, source: str, signal: str, stream_id: str | None = None) -> None:
        self.signal, self._node, self._source = signal, node, source
        self._stream_id = stream_id or secrets.token_hex(8)
        self._numbers: dict[str, int] = {}  # by kind, so that a missing number shows a loss
        self.clock_synced: bool | None = None

    def wrap(self, kind: str, fields: Fields, time_s: float | None, offset_s: float | None = None) -> Fields:
        self._numbers[kind] = number = self._numbers.get(kind, 0) + 1
        return {
            "schema": SCHEMA,
            "kind": kind,
            "id": f"{self._stream_id}-{kind}-{number}",
            "signal": self.signal,
            "node": self._node,
            "source": self._source,
            "time": iso_time(time_s),
            "clock_synced": self.clock_synced,
            "offset_s": offset_s,
            **fields,
        }
