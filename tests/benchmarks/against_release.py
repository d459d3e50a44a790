"""Decoding speed against an earlier commit's, in turns. ARGS: the commit, and then any signals."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import median

from tests.benchmarks import conclude, heading, row
from tests.support import ROOT

COMMIT, *SIGNALS = sys.argv[1:] or ["2864a67", "prime", "g3"]
LEAST_SHARES = {"PRIME, busy with frames of all lengths": 0.7, "PRIME, busy with a subnet's short frames": 0.4}


def speeds(folder):
    command = [sys.executable, "-m", "gridsniff.daemon", "bench", "--json", *(f"--signal={name}" for name in SIGNALS)]
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)})
    return {line["load"]: line["times_real_time"] for line in map(json.loads, printed.splitlines())}


with tempfile.TemporaryDirectory() as name:
    archive = subprocess.check_output(["git", "archive", COMMIT, "dsp", "hw", "daemon"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(Path(name, "gridsniff"), filter="data")
    turns = [(speeds(name), speeds(ROOT)) for _ in range(5)]
heading("Load", f"Times real time, {COMMIT}", "Now", "Median of the turns' ratios")
shares = {load: median(now[load] / then[load] for then, now in turns) for load in turns[0][0]}
for load, share in shares.items():
    row(load, *(f"{median(turn[side][load] for turn in turns):.0f}" for side in (0, 1)), f"{share:.2f}")
conclude(
    **{f"{load} keeps {least:.0%}": shares[load] >= least for load, least in LEAST_SHARES.items() if load in shares}
)
