"""What `inspect`'s hooks cost with no tap attached: the decoders as they are, beside a copy with the hooks cut out."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks import conclude, heading, row

ROUNDS = 5
ROOT = Path(__file__).parents[2]


class WithoutHooks(ast.NodeTransformer):
    removed = 0

    def visit_If(self, node):
        if re.match(r"self\._tap\b|(\w+\.)?stages is not None", ast.unparse(node.test)) and not node.orelse:
            self.removed += 1
            return ast.Pass()
        return self.generic_visit(node)


def copy(folder, transformer):
    for layer in ("dsp", "hw", "daemon"):
        shutil.copytree(ROOT / layer, folder / "gridsniff" / layer, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (folder / "gridsniff/dsp").rglob("*.py"):
        path.write_text(ast.unparse(transformer.visit(ast.parse(path.read_text()))))
    return folder


def speeds(folder):
    program = "import os, gridsniff.dsp as d; assert d.__file__.startswith(os.getcwd()); import gridsniff.daemon.cli.main as m; m.main()"
    command = [sys.executable, "-c", program, "bench", "--json"]
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)})
    return {line["load"]: line["times_real_time"] for line in map(json.loads, printed.splitlines())}


with tempfile.TemporaryDirectory() as name:
    cutter = WithoutHooks()
    folders = copy(Path(name, "hooks"), ast.NodeTransformer()), copy(Path(name, "none"), cutter)
    runs = [[speeds(folder) for folder in folders] for _ in range(ROUNDS)]

heading("Load", f"Best speed with the {cutter.removed} hooks over that without", "Spread between runs")
within = []
for load in runs[0][0]:
    hooked, bare = np.array([[run[load] for run in pair] for pair in runs]).T
    spread = max(np.ptp(hooked), np.ptp(bare)) / bare.max()
    within.append(hooked.max() / bare.max() >= 1 - max(spread, 0.02))
    row(load, f"{hooked.max() / bare.max():.2f}", f"{spread:.0%}")
conclude(hooks_were_found=cutter.removed > 0, unchanged_within_noise=all(within))
