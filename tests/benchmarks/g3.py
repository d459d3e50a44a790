"""G3: each scheme's sensitivity, and an hour each of what must give no frame. ARGS: sensitivity, false or service."""

import statistics
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.g3.phy.params import SCHEMES
from gridsniff.dsp.sim import g3_traffic as traffic
from gridsniff.dsp.sim import prime_traffic as prime_traffic
from gridsniff.dsp.sim import prime_trials as prime
from gridsniff.dsp.sim.g3_trials import decode_frames, measure
from gridsniff.dsp.sim.prime_line import line_samples as prime_samples
from gridsniff.dsp.sim.prime_subnet import SimulatedSubnet
from gridsniff.hw.emulators.rack import Rack
from tests.benchmarks import conclude, heading, row
from tests.support import g3, lines
from tests.support.broker import Collector, Mosquitto
from tests.support.node import Node

FRAMES, WHITE = 200, Impairments(clock_ppm=100)


def threshold(scheme, line, **options):
    """Steps until 10 % is bracketed, then interpolates the logarithm of the loss."""

    def loss(snr):
        return max(measure(scheme, replace(line, snr_db=snr), FRAMES, **options).loss, 0.5 / FRAMES)

    before = loss(snr := scheme.plain_snr_db - (options.get("effort", 4) > 0) + line.swell_db / 20)
    step = 0.5 if before > 0.1 else -0.5
    while ((after := loss(snr + step)) > 0.1) == (before > 0.1):
        snr, before = snr + step, after
    return snr + step * np.log(0.1 / before) / np.log(after / before)


def sensitivity():
    heading("SNR for 10 % loss, dB", *SCHEMES)
    found = {}
    for name, line, options in (
        ("`effort = 0`", WHITE, {"effort": 0}),
        ("White noise", WHITE, {}),
        ("Coherent mode", WHITE, {"mode": traffic.Mode(coherent=True)}),
        ("Swelling noise", replace(WHITE, swell_db=20), {}),
    ):
        found[name] = [threshold(scheme, line, **options) for scheme in SCHEMES.values()]
        row(name, *(f"{snr:.1f}" for snr in found[name]))
    losses = [measure(SCHEMES["robust"], replace(WHITE, snr_db=-2.5), FRAMES, seed=seed).loss for seed in range(1, 6)]
    print(f"\nRobust mode at -2.5 dB loses {losses}")
    return {
        "robust_at_minus_2_5_db": statistics.median(losses) <= 0.1,
        "swells_cost_under_2_db": found["Swelling noise"][0] - found["White noise"][0] < 2,
    }


def false():
    rough, plain = Impairments(0, tones=((55e3, 0),), impulse_db=25), Impairments(25)
    hours = {
        "noise": (decode_frames, traffic.line_samples([], impairments=rough)),
        "prime": (
            decode_frames,
            prime_samples(prime_traffic.subnet_traffic(SimulatedSubnet(50, 3, version="1.4")), impairments=plain),
        ),
        "g3": (
            prime.decode_frames,
            traffic.line_samples(traffic.spaced(traffic.pan_traffic(50), 0.03), impairments=plain),
        ),
    }
    counts = {name: len(decode(blocks_until(samples, 3600, 250e3))) for name, (decode, samples) in hours.items()}
    print(counts)
    return {"no_false_frame": not any(counts.values())}


def service():
    sent, runs = g3.frames(1000, start_s=6.0), []
    for _ in range(5):
        with (
            tempfile.TemporaryDirectory() as name,
            Mosquitto(folder := Path(name)) as broker,
            Collector(broker.port) as collector,
        ):
            with (
                Rack(g3.volts(sent), lines.units(4), folder) as rack,
                Node(folder, broker.url, {"signal": "g3", "driver": "bitscope", "links": rack.links}),
            ):
                time.sleep(sent[-1].end_s + 1.5)
            arrived = Counter(frame["mpdu"] for frame in collector.records("frames"))
        runs.append((arrived & Counter(one.mpdu.hex() for one in sent)).total())
        print(f"{runs[-1]} of {len(sent)} delivered", flush=True)
    return {"four_scopes_deliver_995": statistics.median(runs) >= 995}


results = {}
for part in (sensitivity, false, service):
    results |= part() if part.__name__ in (sys.argv[1:] or [part.__name__]) else {}
conclude(**results)
