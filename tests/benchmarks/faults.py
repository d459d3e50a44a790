"""Seeded faults against the real service, five emulated scopes and Mosquitto. Needs `unshare` for a disk to fill.

Two things must hold. Every record seen in the spool reaches the subscriber. And every frame on the line that does not
arrive falls in a stretch that the node owns up to: metrics with gaps or failures, or a start marked as unclean.
"""

import os
import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from itertools import pairwise
from json import loads
from pathlib import Path

from gridsniff.daemon.node.spool.entry import unpack
from gridsniff.daemon.node.spool.store import Store
from gridsniff.dsp.timestamps import unix_time
from gridsniff.hw.emulators.rack import Rack
from tests.benchmarks import conclude
from tests.support import ROOT, lines, until
from tests.support.broker import Collector, Mosquitto, Uplink
from tests.support.node import Node

if "IN_NAMESPACE" not in os.environ:
    os.execvpe(
        "unshare",
        ["unshare", "-m" if os.geteuid() == 0 else "-Urm", sys.executable, "-m", __spec__.name],
        os.environ | {"IN_NAMESPACE": "1"},
    )

FAULTS = 105
chance, spooled, done = random.Random(1), set(), Counter()
sent = lines.frames(12_000, length=150, gap_s=0.04, start_s=4.0)
sys.setswitchinterval(0.0005)


def look_in_spool():
    with suppress(sqlite3.Error), closing(Store.for_reading(disk / "spool.db")) as store:
        spooled.update(loads(unpack(packed).payload)["id"] for _, packed in store.rows())


def pause():
    time.sleep(chance.uniform(0.5, 3))
    look_in_spool()


def sigkill():
    uplink.hole = chance.random() < 0.5  # so that there is something in the spool to lose
    pause(), node.kill(), look_in_spool()
    uplink.hole = False
    node.start().until_sniffing()


def broker_restart():
    broker.stop(), pause(), broker.start()


def black_hole():
    uplink.hole = True
    pause()
    uplink.hole = False


def full_disk():
    with suppress(OSError), open(disk / "filler", "wb", 0) as filler:
        while True:
            filler.write(bytes(4096))
    black_hole()
    (disk / "filler").unlink()


def unplugged_scope():
    rack.unplug(number := chance.randrange(5)), pause(), rack.plug(number)


def babbling_scope():
    scope = rack.scopes[chance.randrange(5)]
    scope.fault = "babbling"
    pause()
    scope.fault = None


def clock_step():
    step.write_text(str(chance.randint(-3, 3) * 100_000))


def line_time(record):
    """Seconds on the line, with the clock's steps taken out."""
    return (unix_time(record["time"]) - line_zero + 1000) % 100_000 - 1000


with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as broker:
    (disk := folder / "disk").mkdir(), (step := folder / "step").write_text("0")
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "none", disk], check=True)
    clock = {"PYTHONPATH": str(ROOT / "tests/support/stepped_clock"), "CLOCK_STEP_FILE": str(step)}
    with (
        Collector(broker.port) as collector,
        Uplink(broker.port) as uplink,
        Rack(lines.volts(sent), lines.units(5), folder) as rack,
    ):
        line_zero, source = time.time() - time.monotonic() + rack.epoch_s, {"driver": "bitscope", "links": rack.links}
        with Node(folder, uplink.url, source, {"ack_timeout_s": 1.5}, environment=clock, state_dir=disk) as node:
            node.until_sniffing()
            faults = [sigkill, broker_restart, black_hole, full_disk, unplugged_scope, babbling_scope, clock_step] * (
                FAULTS // 7
            )
            for fault in chance.sample(faults, FAULTS):
                fault(), time.sleep(chance.uniform(0.2, 1))
                done[fault.__name__] += 1
            end_s = time.time() - line_zero
            time.sleep(2)
            status = node.until(lambda status: status["healthy"] and not status["spool"]["waiting"])
            node.stop()
        until(lambda: collector.events("service_stopped"))
    subprocess.run(["umount", disk], check=True)

records = [record for topic in ("frames", "metrics", "events") for record in collector.records(topic)]
unique = {record["id"]: record for record in records}
numbers = {}
for record in unique.values():
    series, _, number = record["id"].rpartition("-")
    numbers.setdefault(series, []).append(int(number))
metrics = [record for record in unique.values() if record["kind"] == "metrics"]
owned = [
    (line_time(m) - m["interval_s"] - 2, line_time(m) + 0.5)
    for m in metrics
    if m["capture"]["lost_s"] or m["failures"] or m["frames"]["by_result"]["bad"]
]
unclean = [line_time(record) for record in unique.values() if record.get("unclean_stop")]
for before, after in pairwise(metrics):
    # From the last metrics of a killed run until the next run's scopes are armed.
    if any(line_time(before) - 0.5 < start_s < line_time(after) for start_s in unclean):
        owned.append((line_time(before) - 1, line_time(after) + 0.5))
arrived = {record.get("mpdu") for record in unique.values()}
due = [one for one in sent if one.end_s < end_s]
missing = [one for one in due if one.pdu.hex() not in arrived]
unexplained = [
    round(one.start_s, 1) for one in missing if not any(first <= one.start_s <= last for first, last in owned)
]
print(dict(done), f"in {end_s:.0f} s")
print(
    f"{len(spooled)} records seen in the spool, {len(spooled - unique.keys())} of them lost; {len(records) - len(unique)} sent twice"
)
print(
    f"{len(due)} frames on the line, {len(missing)} missed, {len(unexplained)} outside what the node reported {unexplained}"
)
print(f"{len(unclean)} unclean starts reported; spool dropped {status['spool']['dropped']}")
conclude(
    no_spooled_record_lost=len(spooled) > 100 and spooled <= unique.keys(),
    in_order_with_no_hole=all(series == list(range(1, len(series) + 1)) for series in numbers.values()),
    every_other_loss_reported=not unexplained,
)
