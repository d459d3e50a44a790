"""Answers the page's questions from a history."""

import math
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sqlalchemy import Connection, select

from gridsniff.daemon.diagnosis.assessment import Assessment, assess
from gridsniff.daemon.diagnosis.facts import Facts
from gridsniff.daemon.diagnosis.findings import Clock
from gridsniff.daemon.diagnosis.fleet import QUIET_AFTER_S
from gridsniff.daemon.history import reader, tables
from gridsniff.daemon.history.database import Database, Unavailable
from gridsniff.daemon.history.model import DAY_S, Line
from gridsniff.daemon.monitor import summaries
from gridsniff.daemon.monitor.keeper import WatcherState
from gridsniff.daemon.monitor.web import fleet_view, site_view
from gridsniff.daemon.report import html, records
from gridsniff.daemon.report.meter_list import MeterList
from gridsniff.daemon.report.report import gather
from gridsniff.daemon.report.times import parse_zone
from gridsniff.daemon.signals.observation import text
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields

_REPORT_BUDGET = 1e6  # observations
_AT_ONCE = 2  # answers being worked out, so that readers cannot starve the watcher
Asked = dict[str, str]
View = Callable[[Connection, Asked, bool], Fields]


class NotFound(InputError):
    pass


def _time_s(asked: Asked, name: str, now_s: float) -> float | None:
    """Unix seconds; or if negative, so long before now."""
    with suppress(ValueError):
        if not asked.get(name) or (math.isfinite(value := float(asked[name])) and abs(value) < 1e11):
            return None if not asked.get(name) else value + now_s * (value < 0)
    raise InputError(f"In the address, {name} must be a time in Unix seconds.")


def _range(asked: Asked, now_s: float) -> reader.Range:
    wanted = reader.Range(_time_s(asked, "since", now_s), _time_s(asked, "until", now_s))
    if wanted.since_s is not None and wanted.until_s is not None and wanted.until_s <= wanted.since_s:
        raise InputError("The time range ends before it begins.")
    return wanted


def _clock(asked: Asked) -> Clock:
    with suppress(InputError):
        return Clock(parse_zone(asked.get("zone")))
    return Clock()


class Views:
    def __init__(self, database: Database, meters: Path | None, watcher: WatcherState | None = None) -> None:
        self.database, self._watcher = database, watcher
        self._list = MeterList(meters) if meters else None
        if self._list:
            self._list.require_columns()
        self._room = threading.Semaphore(_AT_ONCE)
        self.by_name: dict[str, View] = {
            "fleet": self._fleet,
            "site": self._site,
            "meter": self._meter,
            "search": self._search,
        }

    def answer(self, view: View, asked: Asked) -> Fields:
        """A mistake in the question is part of the answer, so that the notices still show."""
        now_s = time.time()
        try:
            with self._room, self.database.transaction() as connection:
                notices = fleet_view.notices(connection, self._watcher, now_s)
                try:
                    content = view(connection, asked, any(notice["is_blind"] for notice in notices))
                except InputError as fault:
                    content = {"error": str(fault)}
        except Unavailable as fault:
            notices, content = fleet_view.notices(None, self._watcher, now_s), {"error": f"{fault}."}
            notices = notices or [{"text": f"{fault}.", "since_s": None}]
        return content | {"now_s": now_s, "notices": notices}

    def _fleet(self, connection: Connection, asked: Asked, is_blind: bool) -> Fields:
        return fleet_view.fleet(connection, _range(asked, time.time()), time.time(), is_blind)

    def _search(self, connection: Connection, asked: Asked, is_blind: bool) -> Fields:
        return fleet_view.search(
            connection, text(asked.get("q", ""), 200), self._list.index if self._list else None, time.time()
        )

    @staticmethod
    def _line(connection: Connection, asked: Asked) -> Line:
        node, source = (text(asked.get(name, ""), 128) for name in ("node", "source"))
        if not (lines := reader.lines(connection, node=node)):
            is_known = connection.execute(select(tables.nodes).filter_by(name=node)).first()
            raise NotFound(
                f"The sniffer “{node}” has sent no records yet."
                if is_known
                else f"There is no sniffer named “{node}” in this history."
            )
        if not (fitting := [line for line in lines if source in ("", line.source)]):
            raise NotFound(
                f"The sniffer “{node}” has no source named “{source}”. It has {', '.join(line.source for line in lines)}."
            )
        return max(fitting, key=lambda line: line.last_s)

    def _assess(self, connection: Connection, asked: Asked, budget: float) -> tuple[Assessment, Facts]:
        """With no range, it is the line's last day."""
        line, now_s, clock = self._line(connection, asked), time.time(), _clock(asked)
        wanted = _range(asked, now_s)
        if wanted.since_s is None:
            wanted = reader.Range(min(line.last_s, wanted.until_s or line.last_s) - DAY_S, wanted.until_s)
        if (wanted.since_s or 0) > max(line.last_s, now_s if now_s - line.last_s < DAY_S else 0) or (
            wanted.until_s or 1e18
        ) < line.first_s:
            raise NotFound(
                f"There are no records in this range. They run from {clock.time(line.first_s)} to {clock.time(line.last_s)}."
            )
        shows_silence = QUIET_AFTER_S < now_s - line.last_s < DAY_S
        history = reader.read_line(connection, line, wanted, budget, now_s if shows_silence else None)
        facts = Facts(history, clock, self._list.learn(history.registrations) if self._list else {})
        site = assess(facts, summaries.elsewhere_in(connection, line.id))
        if self._list:
            for meter in site.meters:
                self._list.index.annotate(meter)
        return site, facts

    @staticmethod
    def _state(connection: Connection, line: Line, is_blind: bool) -> Fields:
        node = connection.execute(select(tables.nodes).filter_by(name=line.node)).first()
        others = sorted({other.source for other in reader.lines(connection, node=line.node)})
        return fleet_view.site_state(line, node, None, time.time(), is_blind) | {"sources": others}

    def _site(self, connection: Connection, asked: Asked, is_blind: bool) -> Fields:
        site, facts = self._assess(connection, asked, summaries.OBSERVATION_BUDGET)
        return site_view.site_view(site, facts) | self._state(connection, site.line, is_blind)

    def _meter(self, connection: Connection, asked: Asked, is_blind: bool) -> Fields:
        site, facts = self._assess(connection, asked, summaries.OBSERVATION_BUDGET)
        name, since_s = text(asked.get("meter", ""), 200), _time_s(asked, "from", 0)
        # A link made before its EUI was known names an address, which may have been others' too.
        holders = [
            (one, meter)
            for meter in facts.meters
            for one in meter.registrations
            if f"{facts.subnet_name(one.subnet)}/{one.address}" == name.partition("#")[0]
        ]
        if holders and (since_s is not None or all(meter.name != name for meter in facts.meters)):
            name = min(
                holders, key=lambda pair: (not pair[0].since_s <= (since_s or 0) <= pair[0].last_s, pair[0].since_s)
            )[1].name
        if (verdict := next((one for one in site.meters if name in (one.name, one.serial)), None)) is None:
            raise NotFound(f"The meter “{name}” was not heard at {site.line.name} in this range.")
        return site_view.meter_view(site, facts, verdict) | self._state(connection, site.line, is_blind)

    def report(self, asked: Asked, suffix: str) -> tuple[str, bytes]:
        """A file's name, and its content."""
        with self._room, self.database.transaction() as connection:
            site, facts = self._assess(connection, asked, _REPORT_BUDGET)
        report = gather([site], facts.clock, self._list, names_absent=False)
        content = (
            html.render(report).encode(errors="replace")
            if suffix == ".html"
            else records.table(report).encode("utf-8-sig", "replace")
        )
        return re.sub(r"[^A-Za-z0-9_.-]", "-", site.line.name) + suffix, content
