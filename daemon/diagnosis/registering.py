"""base_restarted, crosstalk and flapping: the causes that show in how meters register."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from gridsniff.daemon.diagnosis.facts import Facts, Span, named
from gridsniff.daemon.diagnosis.findings import Finding
from gridsniff.daemon.diagnosis.outages import Outages
from gridsniff.daemon.history.keepalive import SILENT_AFTER
from gridsniff.daemon.history.meters import Meter, last_sign_s
from gridsniff.daemon.history.model import HOUR_S, Count, Registration
from gridsniff.dsp.text import counted, duration

_RESTART_ENDED, _RESTART_RETURNED, _RESTART_LEAST = 0.8, 0.5, 3  # shares of the subnet, and a count
_RESTART_PERIODS = 15.0  # in which the meters come back
_FLAPS, _FLAPS_WITHIN_S = 3, 12 * HOUR_S
_MASS_MOVE = 0.6


class Sighting(NamedTuple):
    """A meter as another line's sniffer last heard it."""

    line: str
    subnet: str
    alive_s: float


Elsewhere = Callable[[str], Sighting | None]  # by EUI


class _Move(NamedTuple):
    former: Registration
    new: Registration


def _restart_at(facts: Facts, subnet: str, all_of_it: list[Registration], time_s: float) -> tuple[Finding, Span] | None:
    period_s = facts.usual_periods_s[subnet]
    before = [one for one in all_of_it if one.since_s < time_s and one.alive_s is not None]
    newest_s = max((min(last_sign_s(one), time_s) for one in before), default=time_s)
    before = [one for one in before if last_sign_s(one) > newest_s - 4 * period_s]
    ended = [one for one in before if last_sign_s(one) <= time_s + period_s / 2]
    if len(ended) < max(_RESTART_LEAST, _RESTART_ENDED * len(before)) or facts.end_s - time_s < 2 * period_s:
        return None
    end_s, returned = time_s, 0
    for one in all_of_it:  # for as long as they keep coming
        if one.since_s >= time_s and one.alive_s is not None and returned < len(before):
            if facts.listened_s(end_s, one.since_s) > _RESTART_PERIODS * period_s / 3:
                break
            end_s, returned = one.since_s, returned + 1
    if (
        returned < max(_RESTART_LEAST, _RESTART_RETURNED * len(before))
        or min(one.since_s for one in before) > time_s - 2 * period_s
    ):
        return None
    since_s = max(min(last_sign_s(one), time_s) for one in ended)
    text = f"The base node of subnet {facts.subnet_name(subnet)} restarted, and its meters had to register again."
    evidence = [
        f"{len(ended)} of its {len(before)} registrations ended at once, and {returned} began within {duration(end_s - since_s)}."
    ]
    return Finding("base_restarted", since_s, end_s, [], text, evidence, extent=len(before)), (
        since_s - 2 * period_s,
        end_s + 3 * period_s,
    )


def _excuse_restart(facts: Facts, outages: Outages, subnet: str, span: Span) -> None:
    """A meter that was not heard to come back may be any of the strangers that came."""
    firsts = (meter for meter in facts.meters if span[0] <= meter.registrations[0].since_s <= span[1])
    strangers = [meter for meter in firsts if meter.registrations[0].subnet == subnet]
    for meter in facts.meters:
        for outage in outages.of[meter][:]:
            one = outage.registration
            if one.subnet != subnet or not span[0] <= outage.missed_s <= span[1]:
                continue
            if outage.until_s is not None and outage.until_s <= span[1]:
                outage.is_explained = True
            elif one.unanswered < SILENT_AFTER and any(
                not (meter.eui and stranger.eui) and not (meter.serial and stranger.serial) for stranger in strangers
            ):
                outages.of[meter].remove(outage)
                outages.untold[meter].append((outage.alive_s, outage.span(facts)[1]))
                meter.doubted[one.id] = outage.missed_s


def find_restarts(facts: Facts, outages: Outages) -> list[Finding]:
    found, by_subnet = [], defaultdict[str, list[Registration]](list)
    for one in sorted(facts.history.registrations, key=lambda one: one.since_s):
        if one.is_meter:
            by_subnet[one.subnet].append(one)
    for subnet, some in by_subnet.items():
        starts_s, ends_s = [one.since_s for one in some], sorted(map(last_sign_s, some))
        spans, period_s = facts.restarts[subnet], facts.usual_periods_s[subnet]
        for time_s in starts_s:
            begun = bisect_left(starts_s, time_s)
            lasting = begun - bisect_right(ends_s, time_s + period_s / 2)  # at least so many of those
            coming = bisect_right(starts_s, time_s + _RESTART_PERIODS * period_s) - begun
            is_likely = begun >= _RESTART_LEAST and coming >= max(_RESTART_LEAST, 2 * lasting)
            if (
                is_likely
                and not (spans and time_s <= spans[-1][1])
                and (restart := _restart_at(facts, subnet, some, time_s))
            ):
                spans.append(restart[1])
                found += [restart[0]] * facts.is_in_range(*restart[1])
    for subnet, spans in facts.restarts.items():
        for span in spans:
            _excuse_restart(facts, outages, subnet, span)
    return found


def _moves(facts: Facts, meter: Meter) -> list[_Move]:
    """Its registrations after the first, in the range or shortly before."""
    living = [one for one in meter.registrations if one.alive_s is not None]
    return [
        _Move(*pair) for pair in pairwise(living) if facts.since_s - _FLAPS_WITHIN_S <= pair[1].since_s <= facts.until_s
    ]


def _until_s(facts: Facts, times_s: list[float]) -> float | None:
    """Something that recurs is over once it has stayed away for much longer than its own gaps."""
    longest_s = max((later - earlier for earlier, later in pairwise(times_s)), default=_FLAPS_WITHIN_S)
    return times_s[-1] if facts.listened_s(times_s[-1], facts.until_s) > max(4 * longest_s, HOUR_S) else None


def _excuse_outages(facts: Facts, outages: Outages, meter: Meter) -> None:
    """A meter that keeps moving is often between two registrations. Only a far longer absence is a loss."""
    longest_s = max((one.until_s - one.since_s for one in outages.of[meter] if one.until_s is not None), default=0.0)
    for outage in outages.of[meter]:
        least_s = max(2 * longest_s, 10 * facts.period_s(outage.registration))
        outage.is_explained |= outage.until_s is not None or facts.listened_s(outage.since_s, facts.end_s) < least_s


def find_crosstalk(facts: Facts, outages: Outages, elsewhere: Elsewhere) -> list[Finding]:
    by_pair = defaultdict[tuple[str, ...], dict[Meter, list[float]]](dict)
    for meter in facts.meters:
        steps = [(move.former.subnet, move.new.subnet, move.new.since_s) for move in _moves(facts, meter)]
        if (
            len({one.subnet for one in meter.registrations if one.eui or one.serial}) < 2
            and sum(former != new for former, new, _ in steps) < _FLAPS
        ):
            steps = []  # they rest on a guess at who an unidentified station was
        last = outages.of[meter][-1] if outages.of[meter] else None
        if (
            last
            and last.until_s is None
            and meter.eui
            and (seen := elsewhere(meter.eui))
            and seen.alive_s > last.missed_s
        ):
            outages.of[meter].remove(last)
            outages.untold[meter].append(last.span(facts))
            steps += [(last.registration.subnet, seen.subnet, last.since_s)] * (last.since_s <= facts.until_s)
        for former, new, time_s in steps:
            if former != new:
                by_pair[tuple(sorted((former, new)))].setdefault(meter, []).append(time_s)
    found = []
    for pair, moves in by_pair.items():
        sizes = [
            sum(any(one.subnet == subnet for one in meter.registrations) for meter in facts.meters) for subnet in pair
        ]
        once = [meter for meter, times_s in moves.items() if len(times_s) == 1]
        if len(once) >= max(_RESTART_LEAST, _MASS_MOVE * max(sizes)):  # a concentrator was replaced
            moves = {meter: times_s for meter, times_s in moves.items() if len(times_s) > 1}
        times_s = sorted(time_s for some in moves.values() for time_s in some)
        if not times_s or not facts.is_in_range(times_s[0], until_s := _until_s(facts, times_s)):
            continue
        meters = sorted(moves, key=lambda meter: (-len(moves[meter]), meter.name))
        for meter in meters:
            if len(moves[meter]) > 1:
                _excuse_outages(facts, outages, meter)
        text = f"{named(meters)} moved between subnets {facts.subnet_name(pair[0])} and {facts.subnet_name(pair[1])}."
        evidence = [
            f"{meter.label} moved {counted(len(moves[meter]), 'time')}, last at {facts.clock.time(moves[meter][-1])}."
            for meter in meters[:10]
        ]
        found.append(Finding("crosstalk", times_s[0], until_s, [meter.name for meter in meters], text, evidence))
    return found


def _switch_that_fell(facts: Facts, move: _Move) -> Registration | None:
    """The highest switch on its old route whose registration ended together with its own."""
    slack_s, fallen = 3 * facts.period_s(move.former), None
    for switch in facts.route(move.former):
        is_over = last_sign_s(switch) <= min(move.new.since_s, last_sign_s(move.former) + slack_s)
        if not is_over or not (switch.is_meter or switch.beacons > 2 or len(facts.children[switch.id]) > 1):
            break
        fallen = switch
    return fallen


def find_flapping(facts: Facts, outages: Outages, crossing: set[str]) -> list[Finding]:
    own, dragged = defaultdict[Meter, list[float]](list), defaultdict[Meter, list[Meter]](list)
    for meter in facts.meters:
        for move in _moves(facts, meter) if meter.name not in crossing else ():
            excused = [*facts.restarts[move.new.subnet], *facts.congested, *facts.disturbed[meter]]
            if any(
                start_s <= move.new.since_s <= end_s + 3 * facts.period_s(move.former) for start_s, end_s in excused
            ):
                continue
            if (switch := _switch_that_fell(facts, move)) is None:
                own[meter].append(move.new.since_s)
            elif switch.is_meter:
                dragged[facts.meter_of[switch.id]].append(meter)
    found = []
    for meter, times_s in own.items():
        starts_s = [
            first
            for first, last in zip(times_s, times_s[_FLAPS - 1 :], strict=False)
            if last - first <= _FLAPS_WITHIN_S
        ]
        if not starts_s or not facts.is_in_range(
            starts_s[0], until_s := _until_s(facts, times_s := [t for t in times_s if t >= starts_s[0]])
        ):
            continue
        behind = sorted(
            (one for one in set(dragged[meter]) if dragged[meter].count(one) >= _FLAPS), key=lambda one: one.name
        )
        for one in (meter, *behind):
            _excuse_outages(facts, outages, one)
        tries, repeats = meter.counts[:, [Count.tries, Count.repeats]].sum(axis=0)
        evidence = [
            f"It registered {counted(len(times_s), 'time')} in {duration(times_s[-1] - times_s[0])}, "
            f"last at {facts.clock.time(times_s[-1])}."
        ]
        evidence += [f"In between, {repeats:.0f} of {tries:.0f} tries to reach it failed."] * bool(tries)
        text = f"Meter {meter.label} registers again and again" + (
            f", and so do {counted(len(behind), 'meter')} behind it." if behind else "."
        )
        found.append(Finding("flapping", times_s[0], until_s, [one.name for one in (meter, *behind)], text, evidence))
    return found
