"""The service's log: structured in the journal, plain elsewhere, and never the same line over and over."""

import logging
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from gridsniff.dsp.bounded import BoundedDict
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable

log = logging.getLogger("gridsniff")
_QUIET_S = 600.0
_FREE_REPEATS = 3


class RepeatFilter(logging.Filter):
    """Lets three of a kind through in ten minutes, then says how many it held back."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._clock = clock
        self._seen: BoundedDict[str, tuple[float, int]] = BoundedDict(256)

    def filter(self, record: logging.LogRecord) -> bool:
        kind, now_s = getattr(record, "repeat_key", None) or record.getMessage(), self._clock()
        since_s, count = self._seen.pop(kind, (now_s, 0))
        if now_s - since_s > _QUIET_S:
            if count > _FREE_REPEATS:
                record.msg, record.args = f"{record.getMessage()} ({count - _FREE_REPEATS} more were not logged)", ()
            since_s, count = now_s, 0
        self._seen[kind] = (since_s, count + 1)
        return count < _FREE_REPEATS


def _handler() -> logging.Handler:
    with suppress(ImportError, OSError):
        stream = os.fstat(sys.stderr.fileno())
        if os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}":
            from systemd.journal import JournalHandler

            journal: logging.Handler = JournalHandler(SYSLOG_IDENTIFIER="gridsniff")
            return journal
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    return handler


def set_up_logging() -> None:
    handler = _handler()
    handler.addFilter(RepeatFilter())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    logging.raiseExceptions = False  # a full disk under the log must not matter


def log_event(source: str, event: str, details: Fields) -> None:
    words = ", ".join(f"{key} {value}" for key, value in details.items() if value is not None)
    fields = {
        f"GRIDSNIFF_{key.upper()}": str(value) for key, value in {**details, "event": event, "source": source}.items()
    }
    log.log(
        logging.WARNING if details.get("error") else logging.INFO,
        printable(f"{source}: {event}" + (f": {words}" if words else "")),
        extra={**fields, "repeat_key": f"{source} {event} {details.get('link')}"},
    )
