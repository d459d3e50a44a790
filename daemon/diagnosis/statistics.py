"""The few tests of significance that the rules share."""

from math import exp, lgamma, log, sqrt

import numpy as np

from gridsniff.dsp.stream import Array


def least_share(hits: float, trials: float, sigmas: float) -> float:
    """Wilson's lower confidence bound: (p + z²/2n - z √(p(1-p)/n + z²/4n²)) / (1 + z²/n)."""
    if trials <= 0:
        return 0.0
    share, spread = min(1.0, hits / trials), sigmas**2 / trials
    return (share + spread / 2 - sqrt(spread * (share * (1 - share) + spread / 4))) / (1 + spread)


def chance_of_at_least(hits: int, trials: int, share: float) -> float:
    """The binomial distribution's upper tail, for 0 < share < 1."""
    return sum(
        exp(
            lgamma(trials + 1) - lgamma(k + 1) - lgamma(trials - k + 1) + k * log(share) + (trials - k) * log(1 - share)
        )
        for k in range(hits, min(trials, hits + 200) + 1)
    )


def worst_run(scores: Array) -> slice:
    """The run of intervals with the highest sum (Kadane's maximum subarray). It starts and ends on a positive score."""
    sums = np.concatenate(([0.0], np.cumsum(scores)))
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    return slice(stop - int(np.argmin(sums[stop::-1])), stop)
