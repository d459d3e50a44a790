"""Measurements that are too slow or too machine-bound for tests. Run one with: make benchmark NAME=relay_cover"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

# The SNR at which a simulated receiver that knows the channel loses a tenth of 100-byte frames, for each scheme.
KNOWN_CHANNEL_DB = [8.3, 11.2, 16.4, 1.7, 3.8, 6.9]


def false_frames(result):
    """Those whose header was never sent: every trial frame of 100 bytes begins alike, and type A has that in its header."""
    return sum(
        frame["phy"]["frame_type"] == "A" and not frame["mpdu"].startswith("00408a0500000") for frame in result.frames
    )


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def best_seconds(work, repeats=5):
    """CPU time, so that the figure is for one core whatever else runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def gnuradio_seconds(chain, source, target):
    """CPU time of one of gnuradio_peer's chains, from file to file, less the time to read the file."""
    command = ["/usr/bin/python3", Path(__file__).with_name("gnuradio_peer.py"), chain, source, target]
    core = {min(os.sched_getaffinity(0))}
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=lambda: os.sched_setaffinity(0, core))
    if done.returncode:
        sys.exit(f"{done.stderr}\nThis benchmark needs GNU Radio: apt install gnuradio")
    return json.loads(done.stdout.splitlines()[-1])


def cost(command, **options):
    """The CPU seconds and the peak resident megabytes of a command, which must succeed."""
    # A child's peak counts what its parent held at the fork, so a small process stands between.
    between = (
        "import os, subprocess, sys; child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL);"
        "_, status, used = os.wait4(child.pid, 0); print(used.ru_utime + used.ru_stime, used.ru_maxrss); sys.exit(status != 0)"
    )
    words = subprocess.check_output([sys.executable, "-c", between, *map(str, command)], **options).split()
    return float(words[0]), int(words[1]) * 1024 / 1e6


def family(pid):
    return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]


def conclude(**targets):
    """Prints which targets hold, and exits with 1 unless all do."""
    print()
    for name, met in targets.items():
        print(f"{'met' if met else 'MISSED'}: {name.replace('_', ' ')}")
    sys.exit(not all(targets.values()))
