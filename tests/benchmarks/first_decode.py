"""How long `decode` takes when no kernel is cached."""

import os
import tempfile
import time
from pathlib import Path
from statistics import median

from tests.benchmarks import conclude, heading, row
from tests.support import cli

times_s, told = [], []
with tempfile.TemporaryDirectory() as name:
    capture = Path(name, "line.sigmf-meta")
    cli("generate", "--out", capture, "--seconds", 2, "--snr", 25)
    for run in range(5):
        start_s = time.monotonic()
        done = cli("decode", capture, env=os.environ | {"NUMBA_CACHE_DIR": f"{name}/{run}"})
        times_s.append(time.monotonic() - start_s)
        told.append(done.err.count("compiling") == 1)
heading("Median, s", "Range, s")
row(f"{median(times_s):.1f}", f"{min(times_s):.1f} to {max(times_s):.1f}")
conclude(says_what_it_waits_for=all(told))
