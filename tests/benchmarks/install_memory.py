"""The peak memory of an installation's two heavy steps. In an upgrade, the old service runs beside each."""

import os
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import conclude, cost, heading, row
from tests.support import GRIDSNIFF, ROOT

SERVICE_MB = 170  # the most that the `service` benchmark allows

unit = (ROOT / "systemd/gridsniff-kernels.service").read_text()
memory_option = shlex.split(next(line for line in unit.splitlines() if line.startswith("ExecStart=")))[-2:]
with tempfile.TemporaryDirectory() as name:
    source = Path(name, "source")
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "tests", "__pycache__"))
    cost([sys.executable, "-m", "venv", f"{name}/venv"])
    costs = {"pip": cost([f"{name}/venv/bin/pip", "install", "--no-cache-dir", f"{source}[images,plot,pluto]"])}
    for signal in ("prime", "g3"):
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{name}/{signal}"}
        costs[f"compiling {signal}"] = cost(
            [*GRIDSNIFF, "compile", "--signal", signal, *memory_option], env=environment
        )
heading("Step", "CPU, s", "Peak, MB", "With the service, MB")
for step, (seconds, megabytes) in costs.items():
    row(step, f"{seconds:.0f}", f"{megabytes:.0f}", f"{megabytes + SERVICE_MB:.0f}")
conclude(under_400_mb=max(megabytes for _, megabytes in costs.values()) + SERVICE_MB < 400)
