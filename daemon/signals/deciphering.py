"""Applies the owner's keys to frame records, wherever those come from. The service never imports this."""

from collections import Counter
from typing import Any

from gridsniff.daemon.signals.checking import MALFORMED, check_record
from gridsniff.daemon.signals.observation import figure
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.keys import Keyring, Undeciphered
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.timestamps import unix_time

_MOST_LINES = 4096
_REASONS: dict[str, str] = {
    Undeciphered.NO_KEY: "the file has no key for it",
    Undeciphered.WRONG_KEY: "no listed key passes its check",
    Undeciphered.NO_SYSTEM_TITLE: "its association was not heard; list the sender's system title in the meter column",
    Undeciphered.NO_DEDICATED_KEY: "the AARQ that carried its key was not heard, or not deciphered",
    Undeciphered.JOIN_MISSED: "the second message of that join was not heard",
    Undeciphered.UNSUPPORTED: "gridsniff does not read that form",
}
_WITHHELD = "withheld"


class Deciphering:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._classes = {
            name: found for name, signal in SIGNALS.items() if (found := signal.part("deciphering", "Decipherer"))
        }
        self._lines: BoundedDict[tuple[str, str, str], Any] = BoundedDict(_MOST_LINES)
        self.counts: Counter[str] = Counter()

    def take(self, record: Fields) -> Fields:
        if record["kind"] != "frame" or (make := self._classes.get(record["signal"])) is None:
            return record
        if "withheld_bytes" in record:
            self.counts[_WITHHELD] += 1
            return record
        line = self._lines.use((record["node"], record["source"], record["signal"]), lambda: make(self._keyring))
        try:
            read: Fields = line.take(
                record, unix_time(record.get("time")) or figure(record.get("offset_s"), 1e12) or 0.0
            )
            check_record(read)
            for part in line.parts(read):
                if "undeciphered" in part or "verified" in part:
                    self.counts[part.get("undeciphered") or ("deciphered" if part["verified"] else "unverified")] += 1
            return read
        except MALFORMED:  # a record from outside whose fields belie its bytes
            self.counts["malformed"] += 1
        return record

    def summary(self) -> str:
        reasons: dict[str, str] = {**_REASONS} | {
            "unverified": "read with no authentication key or tag",
            _WITHHELD: 'payload = "headers" left the bytes out',
        }
        told = (
            f"{count:,} {name}" + (f" ({reasons[name]})" if name in reasons else "")
            for name, count in self.counts.most_common()
        )
        return f"keys: {'; '.join(told) or 'nothing ciphered was heard'}"
