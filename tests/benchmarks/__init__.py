"""Measurements that are too slow or too machine-bound for tests. Run one with: make benchmark NAME=relay_cover"""

import sys
import time

import psutil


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


def family(pid):
    return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]


def conclude(**targets):
    """Prints which targets hold, and exits with 1 unless all do."""
    print()
    for name, met in targets.items():
        print(f"{'met' if met else 'MISSED'}: {name.replace('_', ' ')}")
    sys.exit(not all(targets.values()))
