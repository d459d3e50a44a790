"""Decoding speed against an earlier commit's. ARGS: the commit, and then any signals.

A shared machine's speed swings from second to second. So the two take short turns on one core, and each run's ratio is the
median over its pairs of turns. The figures are the medians of five runs.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import median

from gridsniff.daemon.bench.headroom import loads
from tests.benchmarks import conclude, heading, row
from tests.support import ROOT

COMMIT, *SIGNALS = sys.argv[1:] or ["2864a67", "prime", "g3"]
RUNS, TURNS = 5, 15
BEFORE_NOISE_REMOVAL = "6e579b8"
LEAST_SHARES = {
    "2864a67": {"PRIME, busy with frames of all lengths": 0.7, "PRIME, busy with a subnet's short frames": 0.4},
    BEFORE_NOISE_REMOVAL: {load.name: 1 / 1.15 for signal in ("prime", "g3") for load in loads(signal)},
}.get(COMMIT, {})
# Answers each "signal name of a load" with that load's speed, once its code is in the processor's caches again.
WORKER = """
import functools, gc, sys
from gridsniff.daemon.bench.headroom import SIGNALS, blocks_until, decode_seconds, loads

@functools.cache
def blocks(signal, load):
    SIGNALS[signal].compile()  # 2864a67 takes its fastest path only after this
    return list(blocks_until(load.samples(), load.seconds, load.rate_hz))

gc.set_threshold(20_000)
for line in sys.stdin:
    signal, name = line.strip().split(maxsplit=1)
    (load,) = (load for load in loads(signal) if load.name == name)
    decode_seconds(signal, blocks(signal, load))
    print(load.seconds / decode_seconds(signal, blocks(signal, load)), flush=True)
"""


def worker(folder):
    core = {max(os.sched_getaffinity(0))}
    return subprocess.Popen(
        [sys.executable, "-c", WORKER],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, core),
    )


def speed(process, signal, load):
    print(signal, load.name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def one_run(folder):
    """For each load: the speed then, the speed now, and the ratio."""
    figures = {}
    with worker(folder) as then, worker(ROOT) as now:
        for signal, load in ((name, load) for name in SIGNALS for load in loads(name)):
            turns = [(speed(then, signal, load), speed(now, signal, load)) for _ in range(TURNS)]
            figures[load.name] = *map(median, zip(*turns, strict=True)), median(new / old for old, new in turns)
    return figures


with tempfile.TemporaryDirectory() as name:
    archive = subprocess.check_output(["git", "archive", COMMIT, "dsp", "hw", "daemon"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(Path(name, "gridsniff"), filter="data")
    runs = [one_run(name) for _ in range(RUNS)]
heading("Load", f"Times real time, {COMMIT}", "Now", "Ratio", "Its range")
shares = {}
for load in runs[0]:
    then, now, ratios = zip(*(run[load] for run in runs), strict=True)
    shares[load] = median(ratios)
    row(
        load,
        f"{median(then):.0f}",
        f"{median(now):.0f}",
        f"{shares[load]:.3f}",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
    )
conclude(
    **{f"{load} keeps {least:.0%}": shares[load] >= least for load, least in LEAST_SHARES.items() if load in shares}
)
