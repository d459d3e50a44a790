"""Storing, settling and pruning a history, on SQLite and on a real PostgreSQL."""

import random
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest
from sqlalchemy import func, select

from gridsniff.daemon.history import tables, upkeep
from gridsniff.daemon.history.database import Database
from gridsniff.daemon.history.model import DAY_S
from gridsniff.daemon.history.reader import Range
from gridsniff.daemon.history.writer import Writer
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.sim.night import Scenario
from tests.support import cli
from tests.support.nights import START_S, assess, diagnose, fill, simulate
from tests.support.postgresql import PostgreSQL, needs_postgresql

FAULTS = tuple((cause, None) for cause in ("meter_lost", "flapping", "read_refused", "interferer", "sniffer_blind"))
PLENTY = upkeep.Retention(1e12)


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=needs_postgresql)])
def database(request, tmp_path):
    if request.param == "sqlite":
        with Database(tmp_path / "h.sqlite", writes=True) as opened:
            yield opened
    else:
        with PostgreSQL() as server, Database(server.url, writes=True) as opened:
            yield opened


@pytest.fixture(scope="module")
def night():
    """Four hours with one beacon in twenty, which keeps it quick."""
    records = simulate(Scenario(10, 4 * 3600, FAULTS, missed=0.1))[1]
    return [one for n, one in enumerate(records) if (one.get("mac") or {}).get("type") != "beacon" or n % 20 == 0]


def settle(database, now_s, retention=PLENTY):
    while due := upkeep.lines_due(database, now_s):
        upkeep.keep_up(database, due[0], retention, now_s)


def gist(assessment):
    figures = [
        (one.name, one.verdict, replace(one.figures, margin_with_interferers_db=None)) for one in assessment.meters
    ]
    return [(one.cause, one.meters) for one in assessment.findings], figures


def test_late_and_repeated_records_count_once_at_their_own_time(database, night):
    expected, chance = diagnose(night), random.Random(0)
    pieces = [night[start : start + 700] for start in range(0, len(night), 600)]  # they overlap
    for piece in chance.sample(pieces, len(pieces)):
        fill(database, piece)
        settle(database, START_S + DAY_S)
    assert assess(database).findings == expected.findings and len(expected.findings) == 5
    from_stored_hours = assess(database, budget=0)
    assert gist(from_stored_hours) == gist(expected) and len(from_stored_hours.intervals) <= 49


def test_old_time_is_merged_and_then_dropped(database, night):
    def days_of_records(days):
        for day in days:
            yield from (
                one | {"time": one["time"].replace("03-01T", f"04-{day:02d}T").replace("03-02T", f"04-{day + 1:02d}T")}
                for one in night[::12]
            )

    def lengths():
        with database.transaction() as connection:
            columns = tables.meter_intervals.c
            return connection.execute(
                select(columns.length_s, func.min(columns.start_s))
                .group_by(columns.length_s)
                .order_by(columns.length_s)
            ).all()

    fill(database, days_of_records(range(1, 9)))
    frames = sum(meter.figures.frames for meter in assess(database).meters)
    settle(database, 1e10, upkeep.Retention(1e12, observation_days=1, hourly_days=3, days=30))
    (hour_s, hourly_from_s), (day_s, daily_from_s) = lengths()
    assert (hour_s, day_s) == (3600, DAY_S) and hourly_from_s - daily_from_s >= 4 * DAY_S
    assert sum(meter.figures.frames for meter in assess(database).meters) == frames
    assert assess(database, Range(daily_from_s + 100, daily_from_s + 2 * DAY_S)).meters
    fill(database, days_of_records([9]))
    settle(database, 1e10, upkeep.Retention(150e3, observation_days=1, hourly_days=3, days=5))
    with database.transaction() as connection:
        assert upkeep.size_bytes(connection, 1) <= 150e3
    assert min(start_s for _, start_s in lengths()) >= daily_from_s + 3 * DAY_S and assess(database).meters


def test_a_clock_that_jumps_ahead_costs_no_history(database, night):
    fill(database, [*night[:3000], night[0] | {"time": "2090-01-01T00:00:00Z"}])
    settle(database, START_S + 7200, upkeep.Retention(1e12, 0, 0, 1))
    fill(database, night[3000:])
    found = assess(database, Range(None, START_S + 4 * 3600)).findings
    assert {"meter_lost", "read_refused"} <= {one.cause for one in found}


def _spoilt(record, chance):
    if not isinstance(record, dict | list) or not record or chance.random() < 0.15:
        return chance.choice([None, -99, 1e300, 4.0, 2**70, "", "\0\ud800", [], {}, True, [[]], "x" * 500])
    key = chance.choice(list(record) if isinstance(record, dict) else range(len(record)))
    (copy := record.copy())[key] = _spoilt(record[key], chance)
    return copy


def test_no_record_can_stop_it(database, night):
    chance, writer = random.Random(0), Writer(database)
    for record in night[:4000]:
        if isinstance(spoilt := _spoilt(record, chance), dict):
            writer.add(spoilt | {key: record[key] for key in ("node", "source", "signal")})
    writer.commit()
    settle(database, START_S + DAY_S)
    assert writer.counts["skipped"] > 100 and assess(database).meters


def test_a_newer_format_and_a_foreign_file_are_refused(tmp_path, night):
    with Database(path := tmp_path / "h.db", writes=True) as database:
        fill(database, night[:50])
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE gridsniff_history SET version = 99")
    assert "has format 99" in cli("report", path, status=2).err
    with closing(sqlite3.connect(tmp_path / "other.db")) as connection:
        connection.execute("CREATE TABLE theirs (a)")
    assert (
        "holds no gridsniff history"
        in cli("watch", "mqtt://127.0.0.1:9", "--history", tmp_path / "other.db", status=2).err
    )
    assert "holds no history.sqlite" in cli("report", tmp_path, status=2).err


def test_an_older_format_is_migrated_step_by_step(database, night, monkeypatch):
    fill(database, night[:50])
    steps = []
    monkeypatch.setattr(tables, "VERSION", 3)
    monkeypatch.setattr(tables, "MIGRATIONS", {1: lambda _: steps.append(1), 2: lambda _: 1 / 0})
    monkeypatch.setattr(database, "_is_prepared", False)
    with pytest.raises(ZeroDivisionError), database.transaction():
        pass
    tables.MIGRATIONS[2] = lambda _: steps.append(2)
    with database.transaction() as connection:  # the failed attempt left nothing half done
        assert steps == [1, 1, 2] and connection.execute(select(tables.version)).scalar_one() == 3


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:hunter2@127.0.0.1:9/x",
        "postgresql://u:hun@ter2@127.0.0.1:9/x",
        "postgresql://127.0.0.1:9/x?password=hunter2",
        "mysql://u:hunter2@127.0.0.1:9/x",
    ],
)
def test_a_password_reaches_no_message(url):
    with pytest.raises(InputError) as refusal, Database(url) as database, database.transaction():
        pass
    assert "ter2" not in str(refusal.value)
