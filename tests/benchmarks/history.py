"""A watcher's pace into a history, and the page over a large one. Give `pace` or `views` to run only that half."""

import json
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack, nullcontext
from pathlib import Path
from statistics import median

import psutil
from sqlalchemy import func, literal, select

from gridsniff.daemon.bench.local_broker import free_port
from gridsniff.daemon.history import reader, tables, upkeep
from gridsniff.daemon.history.database import Database
from gridsniff.daemon.history.model import DAY_S, HOUR_S, LineCount
from gridsniff.daemon.monitor import summaries
from gridsniff.dsp.sim.night import Scenario
from tests.benchmarks import conclude, heading, row
from tests.support import launch, until
from tests.support.broker import Mosquitto, Sender
from tests.support.nights import fill, simulate
from tests.support.postgresql import PostgreSQL
from tests.support.watcher import Watcher

SENDERS, NODES, METERS = 6, 1000, 200


def stored(database):
    with database.transaction() as connection:
        return connection.execute(select(func.sum(tables.observations.c["count"]))).scalar() or 0


def frames_counted(database):
    with database.transaction() as connection:
        histories = [reader.read_line(connection, line, reader.Range(), 1e9) for line in reader.lines(connection)]
    return sum(interval.counts[LineCount.frames] for one in histories for _, _, interval in one.line_intervals)


def drain(folder, place, records, watchers):
    """The records wait at the broker first, so that sending them takes no time from the watchers."""
    options = ("--history", place, *("--share", "all") * (watchers > 1))
    with Mosquitto(folder) as broker, Sender(broker.port) as sender, ExitStack() as stack:
        running = [
            stack.enter_context(Watcher(broker.url, folder / f"w{n}", *options, cold=True, keeps_log=False))
            for n in range(watchers)
        ]
        for watcher in running:
            watcher.stop()
        sender.send(records)
        database, peak_mb = stack.enter_context(Database(place)), 0
        for watcher in running:
            watcher.start(wait=watchers > 1)
        while not (first := stored(database)):
            time.sleep(0.01)
        start_s = time.monotonic()
        while stored(database) < len(records):
            peak_mb = max(peak_mb, psutil.Process(running[0].process.pid).memory_info().rss / 1e6)
            time.sleep(0.25)
        rate = (len(records) - first) / (time.monotonic() - start_s)
        return rate, peak_mb, frames_counted(database) - sum(record["kind"] == "frame" for record in records)


def copy_rows(connection, table, changes, *where):
    columns = [
        column
        for column in table.c
        if not (column.primary_key and column.name == "id" and table is not tables.registrations)
    ]
    chosen = (changes.get(column.name, column) for column in columns)
    connection.execute(table.insert().from_select([column.name for column in columns], select(*chosen).where(*where)))


def large_history(path):
    """One site is simulated for its last hours. Its first whole hour stands for the rest of the week, and the site for all others."""
    now_s = time.time()
    start_s = (now_s - 4 * HOUR_S) // HOUR_S * HOUR_S
    scenario = Scenario(METERS, now_s - start_s, (("switch_lost", None), ("weak_link", None), ("flapping", None)))
    with Database(path, writes=True) as database:
        fill(database, simulate(scenario, node="n1", start_s=start_s)[1])
        upkeep.keep_up(database, 1, upkeep.Retention(1e12, observation_days=0), now_s + DAY_S)
        with database.transaction(writes=True) as connection:
            for table in (tables.meter_intervals, tables.line_intervals):
                hour = table.c.start_s.between(int(start_s + HOUR_S), int(start_s + 2 * HOUR_S) - 1)
                for hours in range(2, 168):
                    copy_rows(connection, table, {"start_s": table.c.start_s - hours * 3600}, hour)
            connection.execute(tables.lines.update().values(first_s=now_s - 7 * DAY_S))
            (line,) = reader.lines(connection)
        summaries.refresh(database, line, now_s)
        with database.transaction(writes=True) as connection:
            for number in range(2, NODES + 1):
                copy_rows(connection, tables.lines, {"node": literal(f"n{number}")}, tables.lines.c.id == 1)
                for table in tables.metadata.tables.values():
                    if "line" in table.c:
                        renamed = {"words": table.c.words + f"n{number}x"} if table is tables.meters else {}
                        copy_rows(connection, table, {"line": literal(number), **renamed}, table.c.line == 1)


def seconds_to_answer(port, question):
    start_s = time.monotonic()
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://127.0.0.1:{port}/api/{question}"
    ) as answer:
        assert "error" not in json.load(answer)
    return time.monotonic() - start_s


def pace():
    one_site = [
        one
        for one in simulate(Scenario(100, 600))[1]
        if one["kind"] != "event" and len((one.get("mac") or {}).get("packets", "x")) == 1
    ]
    records = [record | {"node": f"n{number}"} for record in one_site for number in range(SENDERS)]
    heading("History", "Watchers", "Records", "Records a second", "Memory, MB", "Frames lost or doubled")
    figures = {}
    for kind, watchers in (("SQLite", 1), ("PostgreSQL", 2)):
        runs = []
        for _ in range(5):
            with (
                tempfile.TemporaryDirectory() as name,
                PostgreSQL() if kind == "PostgreSQL" else nullcontext() as server,
            ):
                runs.append(drain(Path(name), server.url if server else Path(name, "h.sqlite"), records, watchers))
        rates, megabytes, errors = zip(*runs, strict=True)
        figures[kind, watchers] = median(rates), median(megabytes), sum(map(abs, errors))
        row(kind, watchers, f"{len(records):,}", *(f"{figure:,.0f}" for figure in figures[kind, watchers]))

    return {
        "takes_5000_records_a_second": figures["SQLite", 1][0] >= 5000,
        "under_300_mb": figures["SQLite", 1][1] < 300,
        "nothing_lost_or_doubled": not any(errors for _, _, errors in figures.values()),
    }


def views():
    with tempfile.TemporaryDirectory() as name:
        large_history(path := Path(name, "large.sqlite"))
        print(f"\n{NODES:,} sites of {METERS} meters for a week: {path.stat().st_size / 1e6:,.0f} MB")
        server = launch("serve", path, "--http", port := free_port(), log=(log := Path(name, "log")), cold=True)
        try:
            until(lambda: "the page is at" in log.read_text())
            questions = {
                "The fleet": "fleet?",
                "A site, for a day": "site?node=n{}",
                "A site, for the week": "site?node=n{}&since=-604800",
                "A meter, for the week": "meter?node=n{}&since=-604800&meter=SIM0000000077",
                "A search": "search?q=SIM0000000077n{}x",
            }
            heading("View", "Seconds")
            slowest_s = 0.0
            for number, (view, question) in enumerate(questions.items()):
                took_s = median(seconds_to_answer(port, question.format(100 * number + run + 1)) for run in range(5))
                slowest_s = max(slowest_s, took_s)
                row(view, f"{took_s:.2f}")
        finally:
            server.kill()
    return {"each_view_within_a_second": slowest_s < 1}


if __name__ == "__main__":
    conclude(
        **{
            name: met
            for half in (pace, views)
            if half.__name__ in (sys.argv[1:] or [half.__name__])
            for name, met in half().items()
        }
    )
