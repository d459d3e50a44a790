"""1,000 frames through the real service from a sound card and from a program. ARGS: how many runs."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks import conclude, heading, row
from tests.support.broker import Collector, Mosquitto
from tests.support.node import Node
from tests.support.streams import card, far_and_near, program

sent, samples = far_and_near(1000)


def delivered(make):
    with (
        tempfile.TemporaryDirectory() as name,
        Mosquitto(folder := Path(name)) as broker,
        Collector(broker.port) as collector,
    ):
        with Node(folder, broker.url, make(folder), environment={"HOME": name}) as node:
            node.until_sniffing()
            time.sleep(sent[-1].end_s + 2)
        return len({frame["mpdu"] for frame in collector.records("frames")} & {one.pdu.hex() for one in sent})


heading("Source", "Delivered in each run")
medians = {}
for name, make in (
    ("alsa", lambda folder: card(folder, samples)),
    ("command", lambda folder: program(folder, samples, 192e3)),
):
    row(name, runs := [delivered(make) for _ in range(int(sys.argv[1]) if len(sys.argv) > 1 else 5)])
    medians[f"{name}_delivers_all"] = statistics.median(runs) == len(sent)
conclude(**medians)
