"""The service on too small a share of a core, on a line whose every frame wants the coherent detector.

The share is four fifths of what the service takes when it is left alone, so that any processor has to shed.
"""

import signal
import tempfile
import time
from pathlib import Path

import psutil

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.prime.phy.params import SCHEMES
from tests.benchmarks import conclude, heading, row
from tests.support import lines
from tests.support.broker import Mosquitto
from tests.support.node import Node

SECONDS, FREE_S = 90, 15


def cpu_s(family):
    return sum(sum(process.cpu_times()[:2]) for process in family)


def throttle(family, seconds, allowed):
    """As a cgroup's quota does: the processes are stopped until they are back within their share. Returns that share."""
    start_s, before_s = time.monotonic(), cpu_s(family)
    while time.monotonic() - start_s < seconds:
        time.sleep(0.01)
        if (owed_s := (cpu_s(family) - before_s) / allowed - (time.monotonic() - start_s)) > 0:
            for process in family:
                process.send_signal(signal.SIGSTOP)
            time.sleep(owed_s)
            for process in family:
                process.send_signal(signal.SIGCONT)
    return (cpu_s(family) - before_s) / (time.monotonic() - start_s)


with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name)) as broker:
    path = Path(name, "line.f32")
    sent = lines.frames(200, [SCHEMES["d8psk_cc"]], 100, 0.005)
    lines.samples(sent, impairments=Impairments(7.0)).tofile(path)
    playing = {"driver": "file", "path": path, "rate": "250k", "loop": True}
    with Node(Path(name), broker.url, playing, {"metrics_interval_s": 10}) as node:
        node.until_sniffing()
        main = psutil.Process(node.process.pid)
        family = [main, *main.children()]
        time.sleep(3)
        needed = throttle(family, FREE_S, 1.0)
        share = throttle(family, SECONDS, 0.8 * needed)
        source = node.status()["sources"][0]
metrics = source["metrics"]
decoded_s = metrics["offset_s"]
heading("CPU, of one core", "Shedding", "Samples dropped", "Restarts", "Frames", "Decoded at the last metrics, s")
row(
    f"{share:.1%}",
    source["shedding"],
    source["dropped_samples"],
    source["restarts"],
    source["frames"],
    f"{decoded_s:.0f}",
)
conclude(
    status_says_so=source["shedding"],
    nothing_dropped=not source["dropped_samples"] and not source["restarts"],
    keeps_up=decoded_s > SECONDS + FREE_S - 15,
)
