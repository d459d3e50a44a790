"""24 hours of samples through the decoder, topology, spool and publisher in one process, on a simulated clock.

The line repeats two minutes of a simulated subnet. The broker is a real Mosquitto, and is away every fourth hour.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil
from pydantic import SecretStr

from gridsniff.daemon.mqtt.settings import MqttSettings
from gridsniff.daemon.node.publishing.publisher import Publisher
from gridsniff.daemon.node.spool.queue import Spool
from gridsniff.daemon.node.workers.topology import TopologyKeeper
from gridsniff.daemon.records.envelope import TOPICS, Envelope, to_json
from gridsniff.daemon.records.pipeline import Pipeline
from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_subnet import SimulatedSubnet
from gridsniff.dsp.sim.prime_traffic import subnet_traffic
from tests.benchmarks import conclude
from tests.support.broker import Mosquitto

loop = list(
    blocks_until(line_samples(subnet_traffic(SimulatedSubnet(60, 3), 0.1), impairments=Impairments(22)), 120, 250e3)
)
process, hours = psutil.Process(), []
held_mb = sum(block.samples.nbytes for block in loop) / 1e6

with tempfile.TemporaryDirectory(dir="/var/tmp") as name, Mosquitto(folder := Path(name)) as broker:
    pipeline, spool = (
        Pipeline(PrimeDecoder(hold_s=1), Envelope("n1", "line", "prime")),
        Spool(folder, 256 * 10**6, print),
    )
    keeper = TopologyKeeper(pipeline.decoder.topology, folder / "topology.json")
    publisher = Publisher(MqttSettings(url=SecretStr(broker.url), drain_per_s=1e6), "n1", spool, lambda: None)
    spool.open()
    index = frames = metrics_s = 0
    for hour in range(24):
        written, away = process.io_counters().write_bytes, hour % 4 == 1
        if away:
            publisher.link.drop("away", time.monotonic())
        for block in loop * 30:
            now_s = index / 250e3
            records = [record for record, _ in pipeline.feed(replace(block, index=index, time_s=1.8e9 + now_s))]
            index += len(block.samples)
            if now_s >= metrics_s:
                records.append(pipeline.metrics(1.8e9 + now_s, 10))
                metrics_s += 10
            for record in records:
                keeper.notice(record)
                frames += record["kind"] == "frame"
                if record["kind"] in TOPICS:
                    spool.append(f"gridsniff/n1/line/{TOPICS[record['kind']]}", to_json(record).encode(), now_s)
            if described := keeper.due_for_publishing(now_s):
                publisher.retain("line/topology", to_json(described).encode())
            keeper.save_if_due(now_s), spool.tick(now_s)
            # A simulated second passes in milliseconds, so wait for the broker as real time would.
            while not away and (publisher.poll(time.monotonic()) or spool.waiting > 3):
                time.sleep(0.0001)
        hours.append(
            (process.memory_info().rss / 1e6 - held_mb, process.num_fds(), process.io_counters().write_bytes - written)
        )
    publisher.close()

memory_mb, descriptors, written = zip(*hours, strict=True)
growth = memory_mb[-1] / memory_mb[0] - 1
print(f"{frames:,} frames ({frames / 86400:.1f} a second), {spool.dropped} dropped")
print(
    f"memory {memory_mb[0]:.0f} MB after one hour and {memory_mb[-1]:.0f} MB after 24 ({growth:+.1%}); "
    f"descriptors {descriptors[0]} and {descriptors[-1]}"
)
print(
    f"written in a day: {sum(written[3::4]) * 4 / 1e6:.0f} MB with the broker there, {sum(written[1::4]) * 4 / 1e6:.0f} MB with it away"
)
conclude(grows_under_5_percent=growth < 0.05, no_descriptor_leaks=descriptors[-1] <= descriptors[0])
