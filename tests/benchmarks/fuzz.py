"""Mutated PDUs, most with their checks made right again, through the analyser and the views. Takes seconds to run for."""

import json
import random
import sys
import time

import psutil

from gridsniff.daemon.signals.prime import text as frames
from gridsniff.dsp.prime.mac import build, connections
from gridsniff.dsp.prime.mac import subnet as model
from gridsniff.dsp.prime.mac.analyser import Analyser, HeardPdu
from gridsniff.dsp.sim.prime_subnet import SimulatedSubnet
from tests.benchmarks import conclude
from tests.support import VECTORS, json_lines

# At their real size these tables take most of the run to fill, which would hide a leak.
model.MAX_NODES //= 16
connections.MAX_CONNECTIONS //= 16

seconds, chance, subnet = float(sys.argv[1]) if sys.argv[1:] else 600, random.Random(0), SimulatedSubnet(60, 4)
seeds = [pdu for step in range(600) for pdu, _ in (*subnet.beacons(step), *subnet.exchange())]
if VECTORS.is_dir():
    seeds += [bytes.fromhex(line["hex"]) for line in json_lines((VECTORS / "prime/real_frames.jsonl").read_text())] * 5
addresses = [subnet.sna, chance.randbytes(6)]


def mutant():
    pdu = bytearray(chance.choice(seeds))
    for _ in range(chance.randrange(4)):
        place = chance.randrange(len(pdu))
        pdu[place : place + chance.choice((1, 1, 1, 1, 0, 5))] = chance.randbytes(chance.choice((1, 1, 1, 1, 3)))
    roll = chance.random()
    if roll < 0.02:
        return build.beacon(chance.choice(addresses), chance.randrange(256), chance.randrange(64), chance.randrange(32))
    if roll < 0.85:
        body = bytes(pdu[3:-4]) * chance.choice((1, 1, 1, 2))
        return build.generic(chance.choice(addresses), chance.random() < 0.5, chance.randrange(5), body)
    return bytes(pdu)


analysers = [Analyser([sna.hex() for sna in addresses], headers_only, 1.0, 900.0) for headers_only in (False, True)]
count, slowest_s, memory_mb, start_s = 0, 0.0, [], time.monotonic()
while len(memory_mb) < 10:
    count += 1
    before_s = time.process_time()
    for record in analysers[count % 2].hear(HeardPdu(mutant(), count / 20, count / 20, None, None, {"snr_db": 9.0})):
        json.dumps(record.fields, allow_nan=False)
        if record.kind == "frame":
            assert frames.table_row(record.fields).isprintable()
    slowest_s = max(slowest_s, time.process_time() - before_s)
    if time.monotonic() - start_s > seconds * (len(memory_mb) + 1) / 10:
        assert list(frames.tree(analysers[0].topology.describe())) and json.dumps(analysers[0].topology.save())
        memory_mb.append(round(psutil.Process().memory_info().rss / 1e6))
print(f"{count:,} PDUs in {seconds:g} s, no exception; slowest {slowest_s * 1e3:.0f} ms; MB at each tenth: {memory_mb}")
conclude(no_hang=slowest_s < 1, no_growth=memory_mb[-1] < 1.05 * memory_mb[4])
