"""Decides how a number of scopes share the line.

A scope's cycle is its window and its blind time. With N scopes whose windows end a stagger apart, each has
N x stagger - cycle to spare, and a scope that times its own trace can lose that much to a stall of the host.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

USUAL_BLIND_S = 0.1
LEAST_OVERLAP_S = 0.0025  # what the stitcher needs
_TIMED_OVERLAP_S = 0.002  # before jitter; each millisecond of overlap takes one a scope from the slack
_HYSTERESIS_S = 0.001


@dataclass(frozen=True)
class Plan:
    mode: str  # relay, trigger, stream, or none when no scope works
    scopes: int
    scopes_needed: int  # for full cover in relay
    stagger_s: float = 0.0
    slack_s: float = 0.0  # the longest stall of the host that leaves no gap


def make_plan(
    window_s: float,
    blind_times_s: Sequence[float],
    mode: str = "auto",
    current: str = "none",
    jitter_s: float | None = None,
) -> Plan:
    """`jitter_s` is how far windows stray from their planned times; None where the host's timer arms the scopes."""
    cycles_s = sorted(window_s + blind_s for blind_s in blind_times_s)
    longest_s = max(window_s - LEAST_OVERLAP_S + _HYSTERESIS_S * (current == "relay"), window_s / 2)
    needed = math.ceil((cycles_s[-1] if cycles_s else window_s + USUAL_BLIND_S) / longest_s)
    if not cycles_s:
        return Plan("none", 0, needed)
    # One slow scope must not hold back others that can manage without it.
    shortest_s, used = min((cycle_s / count, count) for count, cycle_s in enumerate(cycles_s, start=1))
    if shortest_s <= longest_s:
        needed = math.ceil(cycles_s[used - 1] / longest_s)
    if mode == "trigger" or (mode != "relay" and shortest_s > longest_s):
        return Plan("trigger", len(cycles_s), needed)
    # Under a timer, most of the spare time becomes overlap, against a late arming. Past double cover it only costs CPU.
    stagger_s = max(shortest_s + max(0.0, window_s - shortest_s) / (2 * used), 0.44 * window_s)
    if jitter_s is None:
        return Plan("relay", len(cycles_s), needed, stagger_s, max(0.0, window_s - stagger_s - LEAST_OVERLAP_S))
    stagger_s = max(stagger_s, window_s - max(LEAST_OVERLAP_S, _TIMED_OVERLAP_S + jitter_s))
    return Plan("relay", len(cycles_s), needed, stagger_s, used * (stagger_s - shortest_s))
