"""Wall-clock times as records carry them."""

from datetime import UTC, datetime
from functools import lru_cache


@lru_cache(maxsize=4)
def _iso_second(whole_s: int) -> str:
    return datetime.fromtimestamp(whole_s, UTC).isoformat()[:-6]


def iso_time(unix_s: float | None) -> str | None:
    if unix_s is None:
        return None
    whole_s, microseconds = divmod(round((unix_s % 1) * 1e6), 1_000_000)
    return f"{_iso_second(int(unix_s // 1) + whole_s)}.{microseconds:06d}Z"


def unix_time(text: object) -> float | None:
    """None for anything that is no ISO 8601 time from 1970 to 9000. A time with no zone is UTC."""
    try:
        moment = datetime.fromisoformat(text) if isinstance(text, str) else None
    except ValueError:
        return None
    if moment is None or not 1970 < moment.year < 9000:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
