"""Logs of frames with no waveform: JSON lines as `decode` and `watch` write them, or a PDU in hex on each line."""

import json
import re
from collections.abc import Iterator
from typing import IO

from gridsniff.dsp.stream import Fields

MAX_LINE = 1 << 20
MAX_PDU_BYTES = 9072  # PRIME's type B


def _parse(line: str) -> tuple[bytes, Fields] | None:
    record = json.loads(line) if line.startswith("{") else {"mpdu": re.sub(r"0[xX]|[\s:,\"-]", "", line)}
    if "mpdu" not in record and record.get("kind") in ("metrics", "event", "topology", "status"):
        return None
    pdu = bytes.fromhex(record["mpdu"] if "mpdu" in record else record["hex"])
    if not 0 < len(pdu) <= MAX_PDU_BYTES:
        raise ValueError
    return pdu, record


class FrameLog:
    def __init__(self, text: IO[str]) -> None:
        self._text = text
        self.unreadable = self.first_unreadable = 0

    def __iter__(self) -> Iterator[tuple[bytes, Fields]]:
        """Each PDU, with whatever else its line says. Lines that cannot be read are counted."""
        for number, raw in enumerate(iter(lambda: self._text.readline(MAX_LINE), ""), start=1):
            line = raw.strip().strip("\x1a")
            if number == 1 and line == "{":  # one record, spread over the file
                line += self._text.read(MAX_LINE)
            try:
                if line and not line.startswith("#") and (frame := _parse(line)):
                    yield frame
            except (ValueError, KeyError, TypeError, RecursionError):
                self.first_unreadable = self.first_unreadable or number
                self.unreadable += 1
