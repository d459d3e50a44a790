"""The spool on a simulated clock."""

import random
import resource
import shutil
import sqlite3
from contextlib import closing, contextmanager

import pytest

from gridsniff.daemon.node.spool import queue
from gridsniff.daemon.node.spool.queue import Spool


class Driven(Spool):
    def __init__(self, folder, max_bytes=50_000_000):
        self.events, self.now_s = [], 0.0
        super().__init__(folder, max_bytes, lambda event, details: self.events.append((event, details)))
        self.open()

    def add(self, numbers, size=500):
        for number in numbers:
            self.append("t", b"%d " % number + bytes(size), self.now_s)
            self.wait(0.05)

    def wait(self, seconds):
        self.now_s += seconds
        self.tick(self.now_s)

    def drain(self, most=1 << 30):
        numbers = []
        for _ in range(2):  # a first try may only find damage
            while self.is_salvaging:
                self.wait(0.001)
            while entries := self.take(min(20, most - len(numbers))):
                for entry in entries:
                    numbers.append(int(entry.payload.split()[0]))
                    self.acknowledge(entry)
        return numbers


@contextmanager
def full_disk():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_prompt_broker_costs_no_write(tmp_path):
    spool = Driven(tmp_path)
    before = [(path.stat().st_size, path.stat().st_mtime_ns) for path in sorted(tmp_path.iterdir())]
    for number in range(200):
        spool.add([number])
        assert spool.drain() == [number]
    assert [(path.stat().st_size, path.stat().st_mtime_ns) for path in sorted(tmp_path.iterdir())] == before


def test_a_power_cut_costs_at_most_two_seconds(tmp_path):
    (live := tmp_path / "live").mkdir()
    spool = Driven(live)
    for count in range(1, 150):
        spool.add([count - 1])
        if count % 7 == 0:
            kept = Driven(shutil.copytree(live, tmp_path / str(count))).drain()
            assert kept == list(range(len(kept))) and count - len(kept) <= 2 / 0.05


@pytest.mark.parametrize("seed", range(5))
def test_any_mix_of_outages_and_restarts_delivers_all_in_order(tmp_path, seed):
    chance, spool, added, delivered = random.Random(seed), Driven(tmp_path), 0, []
    for _ in range(300):
        action, count = chance.randrange(5), chance.randrange(30)
        if action < 2:
            spool.add(range(added, added := added + count))
        elif action == 2:
            delivered += spool.drain(count)
        elif action == 3:
            spool.take(count), spool.add([added]), spool.wait(2), spool.rewind()
            added += 1
        else:
            spool.close()
            spool = Driven(tmp_path)
        assert spool.waiting == added - len(delivered)
    assert delivered + spool.drain() == list(range(added))


def test_when_full_the_oldest_go_and_are_counted(tmp_path):
    spool = Driven(tmp_path, 1_000_000)
    spool.add(range(6000))
    assert spool.describe()["bytes"] < 1_100_000
    spool.close()
    spool = Driven(tmp_path, 1_000_000)
    assert spool.dropped > 4000 and spool.drain() == list(range(spool.dropped, 6000))


def test_a_full_disk_loses_nothing_while_memory_lasts(tmp_path, monkeypatch):
    spool = Driven(tmp_path)
    spool.add(range(100))
    with full_disk():
        spool.add(range(100, 400))
        assert "cannot be written" in spool.error and spool.drain(150) == list(range(150))
    spool.wait(6)
    assert [event for event, _ in spool.events] == ["spool_failed", "spool_recovered"]
    monkeypatch.setattr(queue, "MEMORY_BYTES", 70_000)
    with full_disk():
        spool.add(range(400, 1000))
        assert spool.dropped > 400 and spool.drain() == [*range(150, 400), *range(400 + spool.dropped, 1000)]


def test_a_backlog_survives_starting_on_a_full_disk(tmp_path):
    spool = Driven(tmp_path)
    spool.add(range(100)), spool.close()
    with full_disk():
        spool = Driven(tmp_path)
        spool.add(range(100, 200))
        early = spool.drain(30)
    spool.wait(6)
    assert spool.error is None and early + spool.drain() == list(range(200))


@pytest.mark.parametrize("damage", ["header", "middle", "cut", "one byte"])
def test_a_damaged_spool_is_salvaged_and_set_aside(tmp_path, damage):
    spool = Driven(tmp_path)
    spool.add(range(1000)), spool.close()
    content = bytearray((tmp_path / "spool.db").read_bytes())
    if damage == "cut":
        del content[-20_000:]
    elif damage == "one byte":
        content[content.index(b"\n500 ") + 9] = 7
    else:
        start = 0 if damage == "header" else 4096 * 60
        content[start : start + 8192] = b"\x55" * 8192
    (tmp_path / "spool.db").write_bytes(content)
    spool = Driven(tmp_path)
    spool.add([1000])
    numbers = spool.drain()
    assert numbers == sorted(set(numbers)) and len(numbers) > 950 and numbers[-1] == 1000
    assert len(numbers) + spool.dropped == 1001
    assert spool.events[0][0] == "spool_damaged" and (tmp_path / "spool.db.damaged").exists()


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_a_kill_during_salvage_loses_nothing(tmp_path, steps):
    (live := tmp_path / "live").mkdir()
    spool = Driven(live)
    for number in range(5000):
        spool.append("t", b"%d" % number, 0)
    spool.close()
    with (live / "spool.db").open("r+b") as file:
        file.write(bytes(100))
    spool = Driven(live)
    assert spool.is_salvaging and not spool.waiting  # so opening is quick, however large the wreck
    spool.append("t", b"5000", -1)
    for _ in range(steps):
        spool.wait(0.001)
    killed = Driven(shutil.copytree(live, tmp_path / "killed"))
    assert killed.drain() == list(range(5000 + (steps > 0))) and not killed.dropped
    assert [name for name, _ in killed.events] == ["spool_damaged"] and not list(
        (tmp_path / "killed").glob("*salvage*")
    )


def test_one_salvage_after_another_keeps_order_and_count_while_the_clock_goes_back(tmp_path, monkeypatch):
    for turn in range(4):
        monkeypatch.setattr("time.time", lambda turn=turn: 1.8e9 - 200 * turn)
        spool = Driven(tmp_path)
        spool.add(range(50 * turn, 50 * turn + 50)), spool.close()
        with (tmp_path / "spool.db").open("r+b") as file:
            file.write(bytes(100))
    spool = Driven(tmp_path)
    assert spool.drain() == list(range(200)) and not spool.dropped


def test_a_record_that_stays_holds_no_memory_for_those_that_pass_it(tmp_path):
    spool = Driven(tmp_path)
    spool.add([0]), spool.take(1)
    for number in range(1, 300):
        spool.add([number])
        assert spool.drain() == [number]
    spool.close()
    assert Driven(tmp_path).drain() == [0]


def test_a_spool_from_a_newer_release_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "spool.db")) as newer:
        newer.execute("PRAGMA user_version = 2")
    before, spool = (tmp_path / "spool.db").read_bytes(), Driven(tmp_path)
    spool.add(range(50))
    assert "newer gridsniff" in spool.error and spool.drain() == list(range(50))
    assert (tmp_path / "spool.db").read_bytes() == before


def test_what_was_delivered_is_not_counted_as_damaged(tmp_path):
    spool = Driven(tmp_path)
    spool.add(range(1000))
    for entry in spool.take(900)[1:]:  # the first stays, and leaves a hole in the numbering
        spool.acknowledge(entry)
    spool.wait(5), spool.close()
    content = bytearray((tmp_path / "spool.db").read_bytes())
    content[: 4096 * 4] = b"\x55" * 4096 * 4
    (tmp_path / "spool.db").write_bytes(content)
    spool = Driven(tmp_path)
    left = {0, *range(900, 1000)} - set(spool.drain())
    assert spool.dropped <= len(left) and spool.events[0][0] == "spool_damaged"
