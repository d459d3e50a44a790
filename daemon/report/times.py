"""Times as a user writes them on the command line."""

import re
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from gridsniff.daemon.history.model import TIMED_FROM_S
from gridsniff.dsp.errors import InputError

_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_zone(name: str | None) -> tzinfo:
    if name is None or name.upper() in ("UTC", "Z"):
        return UTC
    with suppress(ValueError, ZoneInfoNotFoundError, OSError):
        if name.lower() == "local":
            return datetime.now().astimezone().tzinfo or UTC
        return datetime.strptime(name, "%z").tzinfo or UTC if name.startswith(("+", "-")) else ZoneInfo(name)
    raise InputError(f"there is no time zone {name!r}; write it like Europe/Madrid, UTC, local or +01:00")


def parse_time(option: str, text: str | None, zone: tzinfo, first_s: float, last_s: float) -> float | None:
    """The inputs run from `first_s` to `last_s`. A time of day means its last occurrence in them."""
    if text is None:
        return None
    is_timed = last_s >= TIMED_FROM_S
    if match := re.fullmatch(r"(-?)(\d{1,7}(?:\.\d+)?)\s*(s|m|min|h|d)?", text.strip()):
        seconds = float(match[2]) * _UNITS_S[match[3] or "s"]
        return last_s - seconds if match[1] else seconds + (first_s if is_timed else 0.0)
    try:
        if re.match(r"\d\d?:\d\d", text):
            of_day = time.fromisoformat(text if text[2] == ":" else "0" + text)
            last = datetime.fromtimestamp(max(last_s, 0), of_day.tzinfo or zone)
            moment = datetime.combine(last.date(), of_day, last.tzinfo)
            if (
                moment > last
                and (earlier := moment - timedelta(days=1)).timestamp() > first_s - (moment - last).total_seconds()
            ):
                moment = earlier
        else:
            moment = datetime.fromisoformat(text)
        time_s = moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            f"{option} {text!r} is no time; write it like '2026-03-01 22:30' or 22:30, as 90s from the start, or as -2h from the end"
        ) from None
    if not is_timed:
        raise InputError(f"the capture has no clock time, so give {option} in seconds from its start, like {option} 30")
    return time_s
