"""Four emulated scopes in real time, through the service and Mosquitto to a subscriber; then five, with one pulled."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from gridsniff.dsp.lab.frame_loss import score
from gridsniff.hw.emulators.rack import Rack
from tests.benchmarks import conclude, family, heading, row
from tests.support import GRIDSNIFF, lines, until
from tests.support.broker import Collector, Mosquitto
from tests.support.node import Node

sys.setswitchinterval(0.0005)
sent = lines.frames(1000, start_s=6.0)


def cpu_seconds(node):
    return sum(sum(process.cpu_times()[:2]) for process in family(node.process.pid))


def status_seconds(node):
    start = time.monotonic()
    subprocess.run([*GRIDSNIFF, "status", "--config", node.config], stdout=subprocess.DEVNULL)
    return time.monotonic() - start


with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as broker:
    with Node(folder, broker.url, {"driver": "file", "path": "/dev/zero", "format": "s16", "rate": 250e3}) as node:
        node.until_sniffing()  # fills the kernel cache
    with Collector(broker.port) as collector, Rack(lines.volts(sent), lines.units(4), folder) as rack:
        started = time.monotonic()
        with Node(folder, broker.url, {"driver": "bitscope", "links": rack.links}, {"metrics_interval_s": 10}) as node:
            node.until_sniffing()
            start_s = time.monotonic() - started
            time.sleep(rack.epoch_s + 6 - time.monotonic())
            cpu_s, stolen_s = cpu_seconds(node), psutil.cpu_times().steal
            time.sleep(busy_s := sent[-1].end_s - 6)
            cpu_share = (cpu_seconds(node) - cpu_s) / busy_s
            stolen_share = (psutil.cpu_times().steal - stolen_s) / busy_s
            memory = [process.memory_full_info() for process in family(node.process.pid)]
            status_s = max(status_seconds(node) for _ in range(5))
            time.sleep(1)
        result = score(sent, collector.records("frames"))
        gaps = sum(metrics["capture"]["gaps"] for metrics in collector.records("metrics"))
    with (
        Collector(broker.port) as collector,
        Rack(lines.volts(sent), lines.units(5), folder) as rack,
        Node(folder, broker.url, {"driver": "bitscope", "links": rack.links}) as node,
    ):
        until(lambda: len(collector.payloads("frames")) > 10)
        collector.messages.clear()
        rack.unplug(2), time.sleep(3), rack.plug(2)
        until(lambda: collector.events("scope_recovered")), time.sleep(2)
        pulled_s = sum(metrics["capture"]["lost_s"] for metrics in collector.records("metrics"))

pss_mb = sum(info.pss for info in memory) / 1e6
heading("Measure", "Result")
row("Frames delivered", f"{result.delivered} of {result.sent}, {result.repeated} twice, {gaps} gaps")
row(
    "Memory of the three processes",
    f"{pss_mb:.0f} MB PSS ({sum(info.rss for info in memory) / 1e6:.0f} MB resident, added up)",
)
row("CPU", f"{cpu_share:.1%} of one core")
row("Time that the hypervisor took away, which makes scopes late", f"{stolen_share:.1%} of one core")
row("From launch to sniffing, warm cache", f"{start_s:.1f} s")
row("`gridsniff status`, slowest of five", f"{status_s:.2f} s")
row("Cover lost when one of five scopes is pulled", f"{pulled_s:.3f} s")
conclude(
    delivers_995_none_twice=result.delivered >= 995 and not result.repeated,
    under_250_mb=pss_mb < 250,
    under_a_tenth_of_a_core=cpu_share < 0.1,
    sniffing_within_3_s=start_s < 3,
    status_within_300_ms=status_s < 0.3,
    a_pulled_scope_costs_under_1_s=pulled_s < 1,
)
