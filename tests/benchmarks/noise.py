"""Real lines' noise: the level at which half of the frames arrive, how often a source is named rightly, and false alarms.

ARGS: thresholds, naming, hours or speed, for that part alone.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import islice, product
from statistics import median
from unittest.mock import patch

from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.line.periodic import PeriodicRemover
from gridsniff.dsp.prime.decoder import PrimeDecoder
from gridsniff.dsp.sim.prime_line import line_samples
from tests.benchmarks import conclude, heading, row
from tests.support import noise

SEEDS, FRAMES, LINES = 5, 50, 40


def threshold(signal, kind, seed, removes):
    """By bisection, and then a straight line between the last two levels."""
    ends = [(-4.0, 0.0), (28.0, 1.0)]
    with patch.object(PeriodicRemover, "clean", PeriodicRemover.clean if removes else lambda *given: None):
        for _ in range(5):
            level_db = (ends[0][0] + ends[1][0]) / 2
            share = noise.delivered(signal, noise.line(kind, level_db, (50.1, 59.9)[seed % 2]), FRAMES, seed)
            ends[share >= 0.5] = level_db, share
    (low_db, low), (high_db, high) = ends
    return low_db + (high_db - low_db) * (0.5 - low) / (high - low)


def thresholds(pool):
    heading("Noise", "PRIME, with no removal", "PRIME", "G3, with no removal", "G3")
    found = {}
    for kind in (None, *noise.KINDS[1:], "street"):
        cases = list(product(("prime", "g3"), [kind], range(SEEDS), (False, True)))
        levels = dict(zip(cases, pool.map(threshold, *zip(*cases, strict=True)), strict=True))
        found[kind] = [
            median(levels[signal, kind, seed, removes] for seed in range(SEEDS))
            for signal, removes in product(("prime", "g3"), (False, True))
        ]
        row(kind or "white", *(f"{level_db:.1f}" for level_db in found[kind]))
    return {
        "swept_at_5_db": found["swept"][1] <= 5,
        "street_at_16.5_db": found["street"][1] <= 16.5,
        "none_loses_0.3_db": all(max(own[1] - own[0], own[3] - own[2]) <= 0.3 for own in found.values()),
    }


def naming(pool):
    heading("Kind", "Named rightly within 10 s, PRIME", "G3")
    counts = {}
    for kind in noise.KINDS:
        for signal in ("prime", "g3"):
            results = list(pool.map(noise.named, [signal] * LINES, [kind] * LINES, range(LINES)))
            counts[kind, signal] = sum(is_right for is_right, _ in results)
            for seed, (is_right, named) in enumerate(results):
                if not is_right:
                    print(signal, kind, seed, named, file=sys.stderr)
        row(kind, *(f"{counts[kind, signal]} of {LINES}" for signal in ("prime", "g3")))
    return {"named_in_95_percent": min(counts.values()) >= 0.95 * LINES}


def hour(kind):
    """The clean line is busy, and the noisy ones have no traffic. Gives what was named, and the frames on several channels."""
    sent = [] if kind else noise.traffic("prime", 0, 0.005)
    decoder, names, spread = PrimeDecoder(), set(), 0
    for number, block in enumerate(blocks_until(line_samples(sent, impairments=noise.line(kind, 25)), 3600, 250e3)):
        names |= {
            record.fields["interferer"]["kind"] for record in decoder.feed(block) if "interferer" in record.fields
        }
        if number % 150 == 149:
            metrics = decoder.take_metrics()
            names |= {source["kind"] for source in metrics["line"]["sources"]}
            spread += metrics["failures"].get("several_channels", 0)
    return names, spread


def hours(pool):
    heading("An hour of", "Named", "`several_channels`")
    kinds = ("street", None, *noise.KINDS[1:])
    results = dict(zip(kinds, pool.map(hour, kinds), strict=True))
    for kind, (names, spread) in results.items():
        row(kind or "a clean, busy line", ", ".join(sorted(names)) or "nothing", spread)
    return {
        "clean_names_nothing": not results[None][0],
        "no_several_channels": not any(one[1] for one in results.values()),
    }


def speed(pool):
    heading("The street, busy, with frames at", "Times real time")
    speeds = {}
    for level_db in (20, 30):
        sent = islice(noise.traffic("prime", 0, 0.03), 140)
        blocks, times_s = (
            list(blocks_until(line_samples(sent, impairments=noise.line("street", level_db)), 10, 250e3)),
            [],
        )
        for _ in range(6):
            decoder, start_s = PrimeDecoder(), time.process_time()
            assert sum(len(decoder.feed(block)) for block in blocks) > 100
            times_s.append(time.process_time() - start_s)
        speeds[level_db] = 10 / median(times_s[1:])
        row(f"{level_db} dB", f"{speeds[level_db]:.0f}")
    return {"street_at_20_times": min(speeds.values()) >= 20}


if __name__ == "__main__":
    results = {}
    with ProcessPoolExecutor(2) as workers:
        for part in (thresholds, naming, hours, speed):
            results |= part(workers) if part.__name__ in (sys.argv[1:] or [part.__name__]) else {}
    conclude(**results)
