"""`watch --history` through a real broker, and a node's own history."""

import json
import os
import random
import shutil
import time
from contextlib import nullcontext

import pytest

from gridsniff.daemon.node.recorder import commit_every_s
from gridsniff.daemon.node.spool.queue import Spool
from gridsniff.dsp.sim.night import Scenario
from tests.support import cli, json_lines, until, validate
from tests.support.broker import Sender
from tests.support.nights import simulate
from tests.support.node import Node
from tests.support.postgresql import PASSWORD, PostgreSQL, needs_postgresql
from tests.support.watcher import Watcher

FAULTS = tuple((cause, None) for cause in ("meter_lost", "flapping", "read_refused", "interferer"))


def night_of(node, seconds=7500):
    records = simulate(Scenario(8, seconds, FAULTS, missed=0.1), node=node)[1]
    return [one for n, one in enumerate(records) if (one.get("mac") or {}).get("type") != "beacon" or n % 8 == 0]


def report_of(*arguments):
    return cli("report", "--json", *arguments, status=None).out


def captured(folder, records):
    (folder / "night.jsonl").write_text("".join(json.dumps(one) + "\n" for one in records))
    expected = report_of(folder / "night.jsonl")
    assert len(json_lines(expected)) > 8
    return expected


@pytest.mark.parametrize("kind", ["sqlite", pytest.param("postgresql", marks=needs_postgresql)])
def test_a_watcher_that_is_killed_20_times_gives_the_captures_report(tmp_path, mosquitto, kind):
    records, chance = night_of("n1"), random.Random(0)
    with PostgreSQL() if kind == "postgresql" else nullcontext() as server, Sender(mosquitto.port) as sender:
        place = server.url if server else tmp_path / "h.sqlite"
        with Watcher(mosquitto.url, tmp_path / "w", "--history", place, keeps_log=False) as watcher:
            for part in range(20):
                sender.send(records[part * len(records) // 20 : (part + 1) * len(records) // 20])
                time.sleep(chance.uniform(0, 0.12))
                watcher.kill()
                watcher.start()
            expected = captured(tmp_path, records)
            until(lambda: report_of(place) == expected)


@needs_postgresql
def test_two_watchers_share_a_database_and_wait_while_it_is_away(tmp_path, mosquitto):
    records = [one for pair in zip(night_of("n1", 4000), night_of("n2", 4000), strict=True) for one in pair]
    with PostgreSQL() as server, Sender(mosquitto.port) as sender:
        first, second = (
            Watcher(mosquitto.url, tmp_path / name, "--history", server.url, "--share", "all", keeps_log=False)
            for name in "ab"
        )
        with first, second:
            sender.send(records[:3000])
            server.stop()
            sender.send(records[3000:])
            until(lambda: "records wait at the broker" in first.said)
            assert PASSWORD not in first.said
            first.kill()
            first.start()
            server.start()
            expected = captured(tmp_path, records)
            until(lambda: report_of(server.url) == expected)
            assert (first.stop(), second.stop()) == (0, 0) and " 0 frames" not in first.said + second.said
        refused = cli("watch", mosquitto.url, "--history", server.url.replace(PASSWORD, "not-this-one"), status=2).err
        assert "authentication failed" in refused and "not-this-one" not in refused


def test_a_node_with_no_broker_is_healthy_and_keeps_its_own_history(tmp_path, subnet_capture):
    source = {"driver": "file", "path": subnet_capture[0], "loop": True, "coupler_loss_db": 6}
    with Node(tmp_path, None, source) as node:
        status = validate(node.until(lambda status: status["sources"][0]["frames"] > 60))
        assert (
            status["healthy"]
            and status["spool"]["waiting"] == 0
            and "none is configured" in cli("status", "--config", node.config).out
        )
        until(lambda: report_of(node.state_dir).count('"SIM') == 4)
        assert "none is configured" in cli("doctor", "--config", node.config, status=None).out
        node.kill()  # as when its card is pulled
    card = shutil.copytree(node.state_dir, tmp_path / "card", ignore=shutil.ignore_patterns("*.sock", "*-shm"))
    os.chmod(card, 0o555)
    assert report_of(card).count('"SIM') == 4


def test_a_damaged_history_is_set_aside(tmp_path, subnet_capture):
    node = Node(tmp_path, None, {"driver": "file", "path": subnet_capture[0], "loop": True})
    node.state_dir.mkdir()
    (node.state_dir / "history.sqlite").write_bytes(b"no database" * 1000)
    with node:
        until(lambda: '"kind":"meter"' in report_of(node.state_dir))
        node.until(lambda status: status["healthy"])
    assert (node.state_dir / "history.sqlite.damaged").read_bytes().startswith(b"no database")


def test_a_node_writes_its_history_once_a_minute():
    times_s = [0.0]
    while times_s[-1] < 86400:
        times_s.append(times_s[-1] + commit_every_s(times_s[-1]))
    assert times_s[3] <= 3 and len(times_s) < 1500


def test_a_full_spool_drops_frames_first_and_knows_its_room(tmp_path):
    (spool := Spool(tmp_path, 400_000, print)).open()
    for number in range(2000):
        spool.append(
            f"gridsniff/n/frames/{'frames' if number % 50 else 'events'}",
            b'{"n":%d,"x":"%s"}' % (number, b"x" * 560),
            number / 10,
        )
        spool.tick(number / 10)
        if number == 100:
            promised_s = 10 + 3600 * spool.room_h(10.0)
        elif number > 100 and not spool.dropped:
            full_s = number / 10
    kept = [json.loads(entry.payload)["n"] for entry in spool.take(5000)]
    assert set(range(0, 2000, 50)) < set(kept) and 1 not in kept and kept[-300:] == list(range(1700, 2000))
    assert spool.waiting == len(kept) == 2000 - spool.dropped and promised_s == pytest.approx(full_s, abs=20)
    spool.close()
