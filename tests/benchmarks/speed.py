"""The loads of `gridsniff bench` against their targets; then `decode` on an input, and on one ten times as long.

ARGS: speed or proportion, for that part alone.
"""

import os
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout, suppress
from itertools import chain
from pathlib import Path
from statistics import mean, median

from gridsniff.daemon.bench.headroom import loads, speeds
from gridsniff.daemon.cli.main import cli
from gridsniff.daemon.signals.table import SIGNALS
from tests.benchmarks import conclude, cost, heading, row
from tests.support import GRIDSNIFF

# The seconds of the short input, and how to make and read it.
INPUTS = {
    "prime": (100, ["--meters", 50, "--snr", 25], ".jsonl"),
    "isdbt": (20, ["--snr", 15], ".ts"),
    "bpsk": (10, ["--snr", 15], ".jsonl"),
}
TARGETS = {"PRIME, busy, every frame at the limit": 20}


def speed():
    # A shared machine's speed swings from second to second, so each load gets several turns.
    every = [(signal, load) for signal in SIGNALS for load in loads(signal)]
    turns, medians = [[speeds(signal, load, 0.4) for signal, load in every] for _ in range(3)], {}
    heading("Load", "Times real time, median")
    for (_, load), runs in zip(every, zip(*turns, strict=True), strict=True):
        medians[load.name] = median(chain(*runs))
        row(load.name, f"{medians[load.name]:.0f}")
    return {f"{name} at {target}": medians[name] >= target for name, target in TARGETS.items()}


def decode_seconds(arguments):
    """In this process, since start-up varies by more than a short input takes."""
    start_s = time.process_time()
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere), suppress(SystemExit):
        cli(list(map(str, arguments)))
    return time.process_time() - start_s


def proportion():
    heading("`gridsniff decode`", "Input, s", "CPU beyond start-up, s", "Peak memory, MB")
    time_ratios, memory_ratios = [], []
    with tempfile.TemporaryDirectory() as name:
        for signal, (seconds, recipe, ending) in INPUTS.items():
            short, long = (
                [
                    "decode",
                    Path(name, f"{size}.sigmf-meta"),
                    "--signal",
                    signal,
                    "--json",
                    "--out",
                    Path(name, "out" + ending),
                ]
                for size in ("short", "long")
            )
            for arguments, length_s in ((short, seconds), (long, 10 * seconds)):
                cost(
                    [*GRIDSNIFF, "generate", "--signal", signal, "--seconds", length_s, "--out", arguments[1], *recipe]
                )
            short_mb, long_mb = (cost([*GRIDSNIFF, *arguments])[1] for arguments in (short, long))
            decode_seconds(short)
            # Ten short runs against one long one, in turns, so that both meet the same swings of the machine.
            rounds = [(mean(decode_seconds(short) for _ in range(10)), decode_seconds(long)) for _ in range(3)]
            short_s, long_s = map(mean, zip(*rounds, strict=True))
            row(signal, f"{seconds}, {10 * seconds}", f"{short_s:.2f}, {long_s:.1f}", f"{short_mb:.0f}, {long_mb:.0f}")
            time_ratios.append(long_s / short_s)
            memory_ratios.append(long_mb / short_mb)
    return {"time_in_proportion": max(time_ratios) < 12, "same_memory": max(memory_ratios) < 1.05}


results = {}
for part in (speed, proportion):
    results |= part() if part.__name__ in (sys.argv[1:] or [part.__name__]) else {}
conclude(**results)
