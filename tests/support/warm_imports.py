"""What warm.py's process loads before it forks."""

import gc
import os
from importlib import import_module

from gridsniff.daemon.cli.main import COMMANDS

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for name in ("tests.support.warm", "scipy.signal", "scipy.stats", "matplotlib.figure", "PIL.Image"):
    import_module(name)
for name in COMMANDS:
    import_module(f"gridsniff.daemon.cli.{name}")
for signal in import_module("gridsniff.daemon.signals.table").SIGNALS.values():
    signal.compile()
import_module("gridsniff.hw.bitscope.stitcher").warm_up()
gc.freeze()
