"""The loads of `gridsniff bench` against their targets; then `decode` on an input, and on one ten times as long."""

import tempfile
from itertools import chain
from pathlib import Path
from statistics import median

from gridsniff.daemon.headroom import LOADS, speeds
from tests.benchmarks import conclude, cost, heading, row
from tests.support import GRIDSNIFF

# The seconds of the shortest input that decodes, the seconds of the short one, and how to make and read them.
INPUTS = {
    "prime": (0.2, 100, ["--meters", 50, "--snr", 25], ".jsonl"),
    "isdbt": (1.5, 20, ["--snr", 15], ".ts"),
    "bpsk": (0.2, 10, ["--snr", 15], ".jsonl"),
}

# A shared machine's speed swings from second to second, so each load gets several turns.
turns, best = [[speeds(load, 3) for load in LOADS] for _ in range(6)], {}
heading("Load", "Times real time, best run", "Median run")
for load, runs in zip(LOADS, zip(*turns, strict=True), strict=True):
    best[load.name] = max(chain(*runs))
    row(load.name, f"{best[load.name]:.0f}", f"{median(chain(*runs)):.0f}")

heading("`gridsniff decode`", "Input, s", "CPU beyond start-up, s", "Peak memory, MB")
time_ratios, memory_ratios = [], []
with tempfile.TemporaryDirectory() as name:
    for signal, (least_s, short_s, recipe, ending) in INPUTS.items():
        capture, costs = Path(name, f"{signal}.sigmf-meta"), []
        for seconds in (least_s, least_s + short_s, least_s + 10 * short_s):
            cost([*GRIDSNIFF, "generate", "--signal", signal, "--seconds", seconds, "--out", capture, *recipe])
            command = [*GRIDSNIFF, "decode", capture, "--signal", signal, "--json", "--out", Path(name, "out" + ending)]
            costs.append(min(cost(command) for _ in range(3)))
        (start_s, _), short, long = costs
        row(
            signal,
            f"{short_s}, {10 * short_s}",
            *(f"{short[0] - start_s:.1f}, {long[0] - start_s:.1f}", f"{short[1]:.0f}, {long[1]:.0f}"),
        )
        time_ratios.append((long[0] - start_s) / (short[0] - start_s))
        memory_ratios.append(long[1] / short[1])
conclude(
    prime_of_all_lengths_at_100=best["PRIME, busy with frames of all lengths"] >= 100,
    prime_of_short_frames_at_100=best["PRIME, busy with a subnet's short frames"] >= 100,
    one_seg_at_25=best["One-seg, mode 3, QPSK 2/3"] >= 25,
    time_in_proportion=max(time_ratios) < 12,
    same_memory=max(memory_ratios) < 1.05,
)
