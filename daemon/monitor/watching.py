"""Follows a fleet: filters its records, logs them, and shows them."""

import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.live import Live

from gridsniff.daemon.monitor.filters import Filter
from gridsniff.daemon.monitor.fleet import NAMESAKES, Fleet
from gridsniff.daemon.monitor.logbook import Logbook
from gridsniff.daemon.monitor.subscriber import Subscriber, topic_filters
from gridsniff.daemon.monitor.table import fleet_view, totals
from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.records.envelope import to_json
from gridsniff.daemon.records.exports import FORMATS, Export
from gridsniff.daemon.records.terminal import tell
from gridsniff.daemon.signals.deciphering import Deciphering
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable

if TYPE_CHECKING:
    from gridsniff.daemon.monitor.keeper import Keeper

_REFRESH_S = 0.5
_AT_ONCE = 5000  # messages between two commits


class _Screen:
    def __init__(self, view: str, stack: ExitStack) -> None:
        """`view` is table, lines, json or none."""
        self._is_quiet = view == "none"
        self._as_json, self._recent = view == "json", deque[str](maxlen=200)
        self._live = stack.enter_context(Live(console=Console(), auto_refresh=False)) if view == "table" else None
        self._note, self._refreshed_s, self._namesakes = "", 0.0, set[str]()

    def show(self, record: Fields) -> None:
        if self._as_json:
            print(to_json(record))
        elif record["kind"] not in ("status", "topology") and not self._is_quiet:
            line = f"{printable(record['node']):<12} {text_for(record).line(record)}"
            (self._recent.append if self._live else print)(line)

    def refresh(self, fleet: Fleet, subscriber: Subscriber) -> None:
        sys.stdout.flush()
        note = subscriber.link.error or "connecting"
        if subscriber.subscribed:
            note = "; ".join(filter(None, ("subscribed", subscriber.caveat)))
        if note not in (self._note, "connecting") and not self._live:
            tell(note)
        self._note = note
        if (now_s := time.monotonic()) - self._refreshed_s < _REFRESH_S:
            return
        self._refreshed_s = now_s
        if self._live:
            self._live.update(fleet_view(fleet, self._recent, note, now_s, self._live.console.height), refresh=True)
            return
        namesakes = {name for name, node in fleet.nodes.items() if NAMESAKES in (node.problems or "")}
        for name in namesakes - self._namesakes:
            tell(f"{name}: {NAMESAKES}")
        self._namesakes = namesakes


@dataclass(frozen=True)
class Destinations:
    logs: Sequence[Path] = ()
    history: str | None = None
    history_mb: float | None = None
    http: str | None = None
    http_names: Sequence[str] = ()
    meters: Path | None = None
    pipe: Path | None = None  # takes pcapng as it comes, and misses what comes while it is away
    keys: Deciphering | None = None


def _keep_history(to: Destinations, stack: ExitStack) -> "Keeper | None":
    if not (to.history or to.http):
        return None
    from gridsniff.daemon.monitor.keeper import Keeper

    return stack.enter_context(Keeper(to.history, to.history_mb))


def _serve(to: Destinations, fleet: Fleet, keeper: "Keeper", stack: ExitStack) -> AbstractContextManager[object]:
    """Returns the lock under which the fleet may be changed."""
    from gridsniff.daemon.monitor.web.exporter import LiveExporter
    from gridsniff.daemon.monitor.web.server import serving
    from gridsniff.daemon.monitor.web.views import Views

    assert to.http
    fleet.observers.append(exporter := LiveExporter(fleet, keeper.state))
    views = Views(keeper.database, to.meters, keeper.state)
    tell(f"the page is at {stack.enter_context(serving(to.http, to.http_names, views, [exporter]))}")
    return exporter.lock


def follow(
    settings: MqttSettings,
    nodes: tuple[str, ...],
    group: str | None,
    wanted: Filter,
    view: str,
    to: Destinations,
    keep_going: Callable[[], bool],
) -> bool:
    """Returns whether the broker was ever reached."""
    filters = topic_filters(settings.topic_prefix, nodes, group, wanted.kinds)
    with ExitStack() as stack:
        keeper = _keep_history(to, stack)
        session = (
            keeper.claim_session(settings.client_id or f"{settings.topic_prefix} {sorted(nodes)} {group}")
            if keeper
            else None
        )
        if logbook := stack.enter_context(Logbook(to.logs)) if to.logs else None:
            subscriber = Subscriber(settings, filters, logbook.client_id, logbook.old_filters(list(filters)))
        else:
            subscriber = Subscriber(settings, filters, session)
        stack.callback(subscriber.link.close, True)
        fleet, screen = Fleet(logbook.seen if logbook else None, sees_all=not group), _Screen(view, stack)
        fleet.observers += [keeper] if keeper else []
        fleet.decipher = to.keys.take if to.keys else None
        if pipe := to.pipe and stack.enter_context(Export(to.pipe, text_for, chosen=FORMATS[".pcapng"])):
            pipe.start()
        lock = _serve(to, fleet, keeper, stack) if to.http and keeper else nullcontext()
        while keep_going():
            # While the history's database is away, what has not been taken waits at the broker.
            messages = list(subscriber.poll(0.1, _AT_ONCE if not keeper or keeper.has_room else 0))
            for topic, payload, is_retained in messages:
                with lock:
                    record = fleet.take(topic, payload, time.monotonic(), is_retained)
                if record and wanted.passes(record):
                    if logbook:
                        logbook.write(record)
                    if pipe:
                        pipe.write(record)
                    screen.show(record)
            if pipe:
                pipe.flush()
            if logbook:
                logbook.commit()
            if not keeper or keeper.commit(subscriber.subscribed, subscriber.link.error):
                subscriber.acknowledge()
            if keeper:
                keeper.tidy(len(messages))
            screen.refresh(fleet, subscriber)
    tell(totals(fleet))
    return subscriber.link.connections > 0
