"""Wall-clock times as records carry them."""

from datetime import UTC, datetime


def iso_time(unix_s: float | None) -> str | None:
    return None if unix_s is None else datetime.fromtimestamp(unix_s, UTC).isoformat("T", "microseconds")[:-6] + "Z"


def unix_time(text: object) -> float | None:
    """None for anything that is no ISO 8601 time from 1970 to 9000. A time with no zone is UTC."""
    try:
        moment = datetime.fromisoformat(text) if isinstance(text, str) else None
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment and 1970 < moment.year < 9000 else None
