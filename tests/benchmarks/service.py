"""Emulated scopes in real time, through the service and Mosquitto to a subscriber. ARGS: cases, and --runs N."""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import psutil

from gridsniff.dsp.sim.prime_trials import score
from gridsniff.hw.emulators.rack import Rack
from tests.benchmarks import conclude, family, heading, row
from tests.support import GRIDSNIFF, cli, lines
from tests.support.broker import Collector, Mosquitto
from tests.support.node import Node

# The scopes, the length of the stalls, and the frames that must arrive.
CASES = {
    "relay": (lines.units(4), 0.0, 998),
    "stalls": (lines.units(4), 0.02, 998),
    "stream": (lines.units(1, stream_bytes_per_s=600e3), 0.0, 995),
}
START_S = 6.0


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def status_seconds(node):
    start = time.monotonic()
    subprocess.run([*GRIDSNIFF, "status", "--config", node.config], stdout=subprocess.DEVNULL)
    return time.monotonic() - start


def stall_until(end_s, processes, stall_s, chance):
    while stall_s and time.monotonic() < end_s:
        time.sleep(chance.uniform(1 / 3, 1 / 2) - stall_s)
        for number, pause_s in ((signal.SIGSTOP, stall_s), (signal.SIGCONT, 0)):
            for process in processes:
                os.kill(process.pid, number)
            time.sleep(pause_s)
    time.sleep(max(0.0, end_s - time.monotonic()))


def run(folder, broker, units, stall_s, seed):
    sent = lines.frames(1000, start_s=START_S, seed=seed)
    with Collector(broker.port) as collector, Rack(lines.volts(sent), units, folder) as rack:
        with Node(folder, broker.url, {"driver": "bitscope", "links": rack.links}, {"metrics_interval_s": 10}) as node:
            node.until_sniffing()
            start_s, processes = time.monotonic() - rack.epoch_s, family(node.process.pid)
            time.sleep(max(0.0, START_S - start_s))
            cpu_s, stolen_s, busy_s = cpu_seconds(processes), psutil.cpu_times().steal, sent[-1].end_s - START_S
            stall_until(rack.epoch_s + sent[-1].end_s, processes, stall_s, random.Random(seed))
            cpu_s, stolen_s = cpu_seconds(processes) - cpu_s, psutil.cpu_times().steal - stolen_s
            pss_mb = sum(process.memory_full_info().pss for process in processes) / 1e6
            status_s = median(status_seconds(node) for _ in range(3))
            node.stop()
        result = score(sent, collector.records("frames"))
        gaps = sum(metrics["capture"]["gaps"] for metrics in collector.records("metrics"))
    shares = 100 * cpu_s / busy_s, 100 * stolen_s / busy_s
    return result.delivered, result.repeated, gaps, *shares, pss_mb, start_s, status_s


parser = argparse.ArgumentParser()
parser.add_argument("cases", nargs="*", default=list(CASES))
parser.add_argument("--runs", type=int, default=5)
chosen, targets = parser.parse_args(), {}
sys.setswitchinterval(0.0005)
heading("Case", "Frames of 1,000", "Twice", "Gaps", "CPU, %", "Stolen, %", "PSS, MB", "Start, s", "status, s")
with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as broker:
    cli("compile")
    for case in chosen.cases:
        units, stall_s, wanted = CASES[case]
        runs = []
        for seed in range(chosen.runs):
            runs.append(run(folder, broker, units, stall_s, seed))
            row(f"{case} {seed}", *(f"{figure:.4g}" for figure in runs[-1]))
        delivered, _, _, cpu, _, pss_mb, start_s, status_s = medians = [
            median(column) for column in zip(*runs, strict=True)
        ]
        row(f"**{case}, median**", *(f"{figure:.4g}" for figure in medians))
        targets[f"{case}_delivers_{wanted}_none_twice"] = delivered >= wanted and not any(one[1] for one in runs)
        if case == "relay":
            targets |= {"within_6_percent_of_a_core": cpu <= 6, "within_170_mb": pss_mb <= 170}
            targets |= {"sniffing_within_3_s": start_s < 3, "status_within_300_ms": status_s < 0.3}
conclude(**targets)
