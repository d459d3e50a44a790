"""The diagnosis against 200 seeded nights of PRIME 1.3.6, 1.4 and G3. Give FIRST and COUNT to try other seeds."""

import sys
from collections import Counter
from multiprocessing import Pool
from statistics import median

from tests.benchmarks import conclude, heading, row
from tests.support.nights import STANDARDS, diagnose, drawn, score, simulate


def one_night(seed):
    scenario, standard = drawn(seed)
    night, records = simulate(scenario, standard)
    return seed, standard, score(night, diagnose(records))


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3] or (0, 200))
    results = []
    with Pool() as pool:
        for seed, standard, result in pool.imap_unordered(one_night, range(first, first + count)):
            results.append((standard, result))
            if result.missed or result.blamed or result.invented:
                print(
                    seed,
                    standard,
                    "missed",
                    result.missed[:4],
                    "blamed",
                    result.blamed[:4],
                    result.invented,
                    file=sys.stderr,
                )
    heading(
        "Nights",
        "Count",
        "Faults",
        "Named rightly, %",
        "Healthy meters",
        "Blamed, %",
        "Median error of a loss's time, s",
    )
    for name in (*STANDARDS, "all"):
        some = [result for standard, result in results if name in (standard, "all")]
        faults, healthy = sum(one.faults for one in some), sum(one.healthy for one in some)
        named, blamed = (
            1 - sum(len(one.missed) for one in some) / faults,
            sum(len(one.blamed) for one in some) / healthy,
        )
        error_s = median(error_s for one in some for error_s in one.timing_errors_s)
        row(name, len(some), faults, f"{100 * named:.1f}", healthy, f"{100 * blamed:.2f}", f"{error_s:.0f}")
    print("\nMissed:", dict(Counter(missed[0] for _, result in results for missed in result.missed)))
    print("Findings about the line that were not planted:", sum(len(result.invented) for _, result in results))
    conclude(names_95_percent_of_faults=named >= 0.95, blames_under_half_a_percent=blamed < 0.005)
