"""Collisions, and an hour of traffic in white noise."""

import statistics

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.sim import prime_traffic as traffic
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_subnet import SimulatedSubnet
from gridsniff.dsp.sim.prime_trials import decode_frames, score
from tests.benchmarks import conclude, heading, row
from tests.support.collisions import both_decoded, collisions

heading("150 collisions", "Both decoded, median of 5")
medians, faults = [], 0
for name, options in (
    ("Steady phase", {}),
    ("Random phase", {"turn": None}),
    ("Types A, B and BC", {"frame_types": "A B BC"}),
):
    shares = []
    for seed in range(5):
        weak, strong, blocks = collisions(150, seed, **options)
        result = score(sorted(weak + strong, key=lambda one: one.start_s), found := decode_frames(blocks))
        shares.append(both_decoded(weak, strong, found))
        faults += result.repeated + result.wrong_but_ok
    medians.append(statistics.median(shares))
    row(name, f"{medians[-1]:.1%}")

decoder, named = PrimeDecoder(), []
samples = line_samples(traffic.subnet_traffic(SimulatedSubnet(50, 3)), impairments=Impairments(18))
for number, block in enumerate(blocks_until(samples, 3600, 250e3), 1):
    named += [record for record in decoder.feed(block) if "loss_db" in record.fields]
    if not number % 150:
        named += decoder.take_metrics()["line"]["tones"]
print(f"\nAn hour of traffic in white noise named {named or 'nothing'}")
conclude(
    nine_in_ten_collisions=min(medians) >= 0.9, none_twice_or_wrongly_ok=not faults, no_false_tone_or_event=not named
)
