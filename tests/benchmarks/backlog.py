"""A million spooled records drain to Mosquitto while the service goes on decoding."""

import tempfile
import time
from pathlib import Path

import psutil

from gridsniff.daemon.node.spool.queue import Spool
from tests.benchmarks import conclude
from tests.support import cli
from tests.support.broker import Mosquitto
from tests.support.node import Node

RECORDS = 1_000_000

with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as broker:
    cli("generate", "--out", folder / "a", "--meters", 20, "--snr", 25)
    payloads = cli("decode", folder / "a", "--json").stdout.splitlines()
    source = {"driver": "file", "path": folder / "a.sigmf-meta", "loop": True}
    node = Node(folder, broker.url, source, {"drain_per_s": 1e6}, more="[spool]\nmax_mb = 2000")
    node.state_dir.mkdir()
    spool = Spool(node.state_dir, 2 * 10**9, print)
    spool.open()
    for number in range(RECORDS):
        spool.append("gridsniff/n1/line/frames", payloads[number % len(payloads)], 0)
    spool.close()
    size_mb, memory_mb, slowest_s = (node.state_dir / "spool.db").stat().st_size / 1e6, [], 0.0
    with node:
        status, start_s = node.until_sniffing(), time.monotonic()
        while status["spool"]["waiting"] > 100:
            time.sleep(0.5)
            asked_s, status = time.monotonic(), node.status()
            slowest_s = max(slowest_s, time.monotonic() - asked_s)
            memory_mb.append(psutil.Process(node.process.pid).memory_info().rss / 1e6)
        took_s = time.monotonic() - start_s

source = status["sources"][0]
print(
    f"{RECORDS:,} records, {size_mb:.0f} MB, drained in {took_s:.0f} s; main process {memory_mb[0]:.0f} to {max(memory_mb):.0f} MB"
)
print(
    f"meanwhile {source['frames']} frames decoded, {source['dropped_samples']} samples dropped, slowest status {slowest_s * 1e3:.0f} ms"
)
conclude(
    all_published=status["broker"]["published"] >= RECORDS and not status["spool"]["dropped"],
    bounded_memory=max(memory_mb) < 1.5 * memory_mb[0],
    capture_undisturbed=not source["dropped_samples"] and not source["restarts"],
)
