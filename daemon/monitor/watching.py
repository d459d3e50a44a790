"""Follows a fleet: filters its records, logs them, and shows them."""

import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from rich.console import Console
from rich.live import Live

from gridsniff.daemon.monitor.fleet import Fleet
from gridsniff.daemon.monitor.subscriber import Subscriber
from gridsniff.daemon.monitor.table import fleet_view
from gridsniff.daemon.records.envelope import to_json
from gridsniff.daemon.records.exports import Export
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable

_REFRESH_S = 0.5


@dataclass(frozen=True)
class Filter:
    """A record passes if it matches one value of each field that has any."""

    kinds: tuple[str, ...] = ("frame",)
    types: tuple[str, ...] = ()
    addresses: tuple[str, ...] = ()
    subnets: tuple[str, ...] = ()
    integrities: tuple[str, ...] = ()

    def passes(self, record: Fields) -> bool:
        if record["kind"] != "frame" or "mpdu" not in record:
            return record["kind"] in self.kinds
        mac = record.get("mac") or {}
        packets = mac.get("packets") or ()
        tests = (
            (self.kinds, ["frame"]),
            (self.types, [str(part.get("type")).lower() for part in (mac, *packets)]),
            (self.addresses, [mac.get("sender"), *(f"{packet['sid']}:{packet['lnid']}" for packet in packets)]),
            (self.subnets, [mac.get("sna")]),
            (self.integrities, [record["integrity"]]),
        )
        return all(not wanted or any(value in wanted for value in found) for wanted, found in tests)


def follow(
    subscriber: Subscriber, wanted: Filter, view: str, exports: Sequence[Export], keep_going: Callable[[Fleet], bool]
) -> Fleet:
    """`view` is table, lines or json. Returns when `keep_going` says no."""
    fleet, recent, refreshed_s, note = Fleet(), deque[str](maxlen=200), 0.0, ""
    with ExitStack() as stack:
        stack.callback(subscriber.link.close, True)
        live = stack.enter_context(Live(console=Console(), auto_refresh=False)) if view == "table" else None
        while keep_going(fleet):
            for topic, payload in subscriber.poll(0.1):
                record = fleet.take(topic, payload, time.monotonic())
                if record is None or not wanted.passes(record):
                    continue
                for export in exports:
                    export.write(record)
                if view == "json":
                    print(to_json(record))
                elif record["kind"] not in ("status", "topology"):
                    (recent.append if live else print)(
                        f"{printable(record['node']):<12} {text_for(record).line(record)}"
                    )
            sys.stdout.flush()
            before, note = note, "subscribed" if subscriber.subscribed else subscriber.link.error or "connecting"
            if note not in (before, "connecting") and not live:
                print(note, file=sys.stderr)
            if (now_s := time.monotonic()) - refreshed_s >= _REFRESH_S:
                refreshed_s = now_s
                for export in exports:
                    export.flush()
                if live:
                    live.update(fleet_view(fleet, recent, note, now_s, live.console.height), refresh=True)
    return fleet
