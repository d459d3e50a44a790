"""Fills the kernels' cache before the service needs it, in steps that fit beside a running service on a 512 MB Pi.

numba keeps all that it has compiled in memory. So a step ends by replacing its process with a new one, which finds the
finished kernels in the cache and goes on from there.
"""

import os
import sys
from pathlib import Path

from gridsniff.daemon.node.config import load_config
from gridsniff.daemon.records.terminal import tell
from gridsniff.daemon.signals.table import DECODERS
from gridsniff.dsp import compiling

_STEP = "GRIDSNIFF_COMPILE_STEP"


def configured_signals(path: Path) -> list[str]:
    return [source.signal for source in load_config(path).sources]


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def _go_on_afresh(names: list[str], memory_mb: int) -> None:
    options = [f"--memory-mb={memory_mb}", *(f"--signal={name}" for name in names)]
    os.execve(
        sys.executable, [sys.executable, "-m", "gridsniff.daemon", "compile", *options], os.environ | {_STEP: "1"}
    )


def compile_signals(names: list[str], memory_mb: int | None) -> None:
    from gridsniff.hw.bitscope import stitcher

    def end_step_if_full() -> None:
        if memory_mb and _resident_mb() > memory_mb:
            _go_on_afresh(names, memory_mb)

    if _STEP in os.environ:
        compiling.listeners.clear()  # the first step has said that it is compiling
    compiling.saved_listeners.append(end_step_if_full)
    stitcher.warm_up()
    while names:
        DECODERS[names[0]].compile()
        tell(f"{names.pop(0)}: ready")
