"""Decides how a number of scopes share the line."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

USUAL_BLIND_S = 0.1
LEAST_OVERLAP_S = 0.0025  # host times are no better than this
_HYSTERESIS_S = 0.001


@dataclass(frozen=True)
class Plan:
    mode: str  # relay, trigger, or none when no scope works
    scopes: int
    scopes_needed: int  # for full cover
    stagger_s: float = 0.0


def make_plan(window_s: float, blind_times_s: Sequence[float], mode: str = "auto", current: str = "none") -> Plan:
    cycles_s = sorted(window_s + blind_s for blind_s in blind_times_s)
    longest_s = max(window_s - LEAST_OVERLAP_S + _HYSTERESIS_S * (current == "relay"), window_s / 2)
    needed = math.ceil((cycles_s[-1] if cycles_s else window_s + USUAL_BLIND_S) / longest_s)
    if not cycles_s:
        return Plan("none", 0, needed)
    # One slow scope must not hold back others that can manage without it.
    shortest_s, used = min((cycle_s / count, count) for count, cycle_s in enumerate(cycles_s, start=1))
    if shortest_s <= longest_s:
        needed = math.ceil(cycles_s[used - 1] / longest_s)
    if mode == "trigger" or (mode == "auto" and shortest_s > longest_s):
        return Plan("trigger", len(cycles_s), needed)
    # Most of the slack becomes overlap, against a late arming; the rest lets a late dump finish.
    stagger_s = shortest_s + max(0.0, window_s - shortest_s) / (2 * used)
    # Past double cover, more windows only cost CPU.
    return Plan("relay", len(cycles_s), needed, max(stagger_s, 0.44 * window_s))
