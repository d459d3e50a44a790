"""Checks a record that comes from outside, once, so that nothing behind this door has to."""

import json
import math

from gridsniff.daemon.records.envelope import SCHEMA
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.stream import Fields

# What reading a record of the wrong shape raises.
MALFORMED = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
_MOST_WITHHELD = 1 << 16


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)


def check_record(record: Fields) -> None:
    """Raises one of MALFORMED unless every output can take it. Putting it into words proves most of its shape."""
    kind = record["kind"]
    names = ("node",) if kind == "status" else ("node", "source", "signal", "id")
    if record["schema"] != SCHEMA or not all(isinstance(record[name], str) for name in ("kind", *names)):
        raise ValueError("envelope")
    if not isinstance(offset_s := record.get("offset_s") or 0, int | float) or abs(offset_s) > 1e12:
        raise TypeError("offset_s")
    text = text_for(record)
    text.line(record)
    if not isinstance(record.get("time") or "", str):
        raise TypeError("time")
    if kind == "frame":
        phy, quality, mac = (record.get(name) or {} for name in ("phy", "quality", "mac"))
        if not all(isinstance(section, dict) for section in (phy, quality, mac, *(mac.get("packets") or ()))):
            raise TypeError("section")
        bytes.fromhex(record.get("mpdu", "")), bytes.fromhex(record.get("plaintext", ""))
        text.columns(record)
        withheld = record.get("withheld_bytes", 0)
        if record.get("mpdu") == "" or type(withheld) is not int or not 0 <= withheld <= _MOST_WITHHELD:
            raise ValueError("mpdu")
