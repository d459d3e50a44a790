"""On PYTHONPATH, moves a process's wall clock by the seconds written in a file."""

import os
import time
from contextlib import suppress
from pathlib import Path

_real_time, _step_s = time.time, 0.0


def _stepped_time():
    global _step_s
    with suppress(ValueError):  # the file is being rewritten
        _step_s = float(Path(os.environ["CLOCK_STEP_FILE"]).read_text())
    return _real_time() + _step_s


time.time = _stepped_time
