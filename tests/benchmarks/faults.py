"""Seeded faults against the real service, five emulated scopes, Mosquitto and `watch --out`. ARGS: a seed.

Every record seen in the spool must be in the log exactly once. And every frame on the line that is not there must fall in a
stretch that the node owns up to: metrics with gaps or failures, or a restart. It needs `unshare`, for a disk to fill.
"""

import os
import random
import signal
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
from tests.support import ROOT, cli, lines, until
from tests.support.broker import PUBLISH, Mosquitto, Uplink
from tests.support.node import Node
from tests.support.watcher import Watcher

if "IN_NAMESPACE" not in os.environ:
    os.execvpe(
        "unshare",
        ["unshare", "-m" if os.geteuid() == 0 else "-Urm", sys.executable, "-m", __spec__.name, *sys.argv[1:]],
        os.environ | {"IN_NAMESPACE": "1"},
    )

FAULTS, SEED = 300, int(sys.argv[1]) if len(sys.argv) > 1 else 1
chance, spooled, done = random.Random(SEED), set(), Counter()
sent = lines.frames(20_000, length=150, gap_s=0.08, start_s=4.0, seed=SEED)
sys.setswitchinterval(0.0005)


def look_in_spool():
    with suppress(sqlite3.Error), closing(Store.for_reading(disk / "spool.db")) as store:
        spooled.update(loads(unpack(packed).payload)["id"] for _, packed in store.rows())


def pause():
    time.sleep(chance.uniform(0.5, 2))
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


def restart():
    node.stop()
    node.start().until_sniffing()


def refused_name():
    """The ACL lets only n1 write."""
    right = node.config.read_text()
    node.config.write_text(right.replace('"n1"', '"wrong"'))
    node.process.send_signal(signal.SIGHUP), pause(), pause()
    node.config.write_text(right)
    restart()


def judged_by(judge):
    uplink.judge = judge
    pause()
    uplink.judge = lambda kind, body: None


def size_limit():
    """Unstated, and under the size of the status, which then has to go in parts."""
    judged_by(lambda kind, body: "close" if kind == PUBLISH and b"/status" in body[:40] and len(body) > 1200 else None)


def discarded_publishes():
    judged_by(lambda kind, body: "discard" if kind == PUBLISH and discarding.random() < 0.3 else None)


def cut_before_connack():
    uplink.cuts = chance.randint(1, 3)
    judged_by(lambda kind, body: "close" if uplink.cuts else None)


def kill_during_salvage():
    """The file's header is wiped, which harms no entry. The kill comes as soon as the wreck is set aside."""
    uplink.hole = True
    pause(), node.stop(), look_in_spool()
    with (disk / "spool.db").open("r+b") as file:
        file.write(bytes(100))
    (disk / "spool.db.damaged").unlink(missing_ok=True)
    node.start()
    while not [*disk.glob("spool.db.salvage*"), *disk.glob("spool.db.damaged")]:
        time.sleep(0.0005)
    node.kill()
    uplink.hole = False
    node.start().until_sniffing()


def zeros_in_a_kernel():
    with chance.choice(sorted((folder / "kernels").rglob("mixer*.nbc"))).open("r+b") as file:
        file.seek(chance.randrange(1000, 8000)), file.write(bytes(4096))
    restart()


def watcher_killed():
    watcher.kill(), pause(), watcher.start(wait=False)


def watcher_restarted():
    until(lambda: watcher.said)  # it is past its start
    watcher.stop(), pause(), watcher.start(wait=False)


KINDS = [sigkill, broker_restart, black_hole, full_disk, unplugged_scope, babbling_scope, clock_step, refused_name]
KINDS += [size_limit, discarded_publishes, cut_before_connack, kill_during_salvage, zeros_in_a_kernel]
KINDS += [watcher_killed, watcher_restarted]
discarding, diary = random.Random(SEED), []


def line_time(record):
    """Seconds on the line, with the clock's steps taken out."""
    return (unix_time(record["time"]) - line_zero + 1000) % 100_000 - 1000


with tempfile.TemporaryDirectory() as name:
    (disk := (folder := Path(name)) / "disk").mkdir(), (step := folder / "step").write_text("0")
    (folder / "acl").write_text("pattern read %u/#\ntopic write gridsniff/n1/#\n")
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "none", disk], check=True)
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")
    cli("compile", "--signal", "prime")
    paths = [str(ROOT / "tests/support/stepped_clock"), *filter(None, [os.environ.get("PYTHONPATH")])]
    clock = {"PYTHONPATH": os.pathsep.join(paths), "CLOCK_STEP_FILE": str(step)}
    with (
        Mosquitto(folder, own=f"acl_file {folder}/acl") as broker,
        Watcher(
            broker.url,
            folder / "log.jsonl",
            "--username=gridsniff",
            *(f"--kind={kind}" for kind in ("frame", "metrics", "event")),
        ) as watcher,
        Uplink(broker.port) as uplink,
        Rack(lines.volts(sent), lines.units(5), folder) as rack,
    ):
        line_zero, source = time.time() - time.monotonic() + rack.epoch_s, {"driver": "bitscope", "links": rack.links}
        with Node(folder, uplink.url, source, {"ack_timeout_s": 1.5}, environment=clock, state_dir=disk) as node:
            node.until_sniffing()
            for fault in chance.sample(KINDS * (FAULTS // len(KINDS)), FAULTS):
                diary.append((round(time.time() - line_zero, 1), fault.__name__))
                fault(), time.sleep(chance.uniform(0.1, 0.6))
                done[fault.__name__] += 1
            end_s, uplink.cuts = time.time() - line_zero, 0
            time.sleep(2)
            status = node.until(lambda status: status["broker"]["connected"] and not status["spool"]["waiting"], 300)
            node.stop()
        time.sleep(20)  # the watcher may be between two attempts
        watcher.stop()
        records = watcher.records()
    subprocess.run(["umount", disk], check=True)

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
starts = [record for record in unique.values() if record.get("event") in ("service_started", "config_reloaded")]
for before, after in pairwise(sorted(metrics, key=line_time)):
    # From the last metrics of a run until the next run's scopes are armed.
    if any(line_time(before) - 0.5 < line_time(start) < line_time(after) for start in starts):
        owned.append((line_time(before) - 1, line_time(after) + 2))
arrived = {record.get("mpdu") for record in unique.values()}
due = [one for one in sent if one.end_s < end_s]
missing = [one for one in due if one.pdu.hex() not in arrived]
unexplained = [
    round(one.start_s, 1) for one in missing if not any(first <= one.start_s <= last for first, last in owned)
]
print(dict(done), f"in {end_s:.0f} s")
print(
    f"{len(spooled)} records seen in the spool, {len(spooled - unique.keys())} of them lost; {len(records) - len(unique)} logged twice"
)
print(
    f"{len(due)} frames on the line, {len(missing)} missed, {len(unexplained)} outside what the node reported {unexplained}"
)
print(
    "lost:",
    sorted(spooled - unique.keys())[:100],
    "after",
    [one for one in diary if any(0 <= at - one[0] < 5 for at in unexplained)],
)
print(f"{len(starts)} starts reported; spool dropped {status['spool']['dropped']}")
conclude(
    no_spooled_record_lost=len(spooled) > 100 and spooled <= unique.keys(),
    none_logged_twice=len(records) == len(unique),
    no_hole_in_any_numbering=all(sorted(series) == list(range(1, len(series) + 1)) for series in numbers.values()),
    every_other_loss_reported=not unexplained,
)
