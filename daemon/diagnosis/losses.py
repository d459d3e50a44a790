"""meter_lost and switch_lost. Outages that began together behind one switch are one finding."""

from collections import defaultdict
from collections.abc import Iterator

from gridsniff.daemon.diagnosis.facts import Facts, named
from gridsniff.daemon.diagnosis.findings import Finding
from gridsniff.daemon.diagnosis.outages import Outage, Outages
from gridsniff.daemon.history.meters import last_sign_s
from gridsniff.daemon.history.model import Count, Registration
from gridsniff.dsp.text import counted, duration

_WORTH_TELLING_S, _WORTH_TELLING_SHARE, _WORTH_TELLING_PERIODS = 600.0, 0.1, 4.0  # of an outage that is over
_SHARED_SUPPLY_FROM = 3  # meters that stop at once


def _is_worth_telling(facts: Facts, outage: Outage) -> bool:
    if outage.is_explained or not facts.is_in_range(outage.since_s, outage.until_s):
        return False
    least_s = min(_WORTH_TELLING_S, _WORTH_TELLING_SHARE * (facts.end_s - facts.history.line.first_s))
    least_s = max(least_s, _WORTH_TELLING_PERIODS * facts.period_s(outage.registration))
    return outage.until_s is None or facts.listened_s(outage.since_s, outage.until_s) >= least_s


def _began_together(facts: Facts, one: Outage, other: Outage) -> bool:
    slack_s = 1.5 * max(facts.period_s(one.registration), facts.period_s(other.registration))
    return one.alive_s - slack_s <= other.missed_s and other.alive_s - slack_s <= one.missed_s


def _unnamed_switch_stopped(facts: Facts, outages: Outages, switch: Registration, outage: Outage) -> bool:
    """Of a switch that is known by its SID alone, only its beacons and the meters behind it tell."""
    slack_s = 1.5 * facts.period_s(outage.registration)
    behind = [
        one
        for one in facts.children[switch.id]
        if one.is_meter and one.since_s <= outage.alive_s <= last_sign_s(one) + 2 * slack_s
    ]
    if last_sign_s(switch) <= outage.missed_s + slack_s:
        return len(behind) > 1 or switch.beacons > 2
    return len(behind) > 1 and all(
        any(_began_together(facts, outage, its) for its in outages.of[facts.meter_of[one.id]]) for one in behind
    )


def _highest_failure(facts: Facts, outages: Outages, outage: Outage) -> Registration:
    """The switch nearest the base node that stopped with it, or else its own registration."""
    highest = outage.registration
    for switch in facts.route(outage.registration):
        if not switch.is_meter:
            has_stopped = _unnamed_switch_stopped(facts, outages, switch, outage)
        else:
            own = outages.of[facts.meter_of[switch.id]]
            has_stopped = any(its.registration is switch and _began_together(facts, outage, its) for its in own)
            has_stopped |= (
                outage.until_s is None and last_sign_s(switch) <= outage.missed_s and switch.unanswered > 0 and not own
            )
        if not has_stopped:
            break
        highest = switch
    return highest


def _cut_off(facts: Facts, outages: Outages, root: Registration, first: Outage, depth: int = 0) -> Iterator[Outage]:
    """Meters behind a lost switch may no longer be asked at all, so they have no outage of their own yet."""
    start_s, end_s = first.missed_s, first.span(facts)[1]
    for one in facts.children[root.id] if depth < 16 else ():
        if not one.is_meter:
            yield from _cut_off(facts, outages, one, first, depth + 1)
            continue
        meter, period_s = facts.meter_of[one.id], facts.period_s(one)
        if first.until_s is None:
            # In a mesh it may still be heard calling its lost switch, but no read reaches it.
            is_unreached = last_sign_s(one) <= start_s or (one.timeout_s is None and (one.read_s or 0) <= start_s)
            is_silent = is_unreached and meter.latest is one and one.id not in meter.doubted
        else:
            is_silent = (
                not meter.counts[facts.share_in([(start_s, end_s)]) > 0.99, Count.signs].any()
                and end_s - start_s > 3 * period_s
            )
        was_there = one.since_s <= start_s and facts.listened_s(last_sign_s(one), first.alive_s) < 6 * period_s
        if is_silent and was_there:
            if not any(its.span(facts)[0] < end_s and its.span(facts)[1] > start_s for its in outages.of[meter]):
                outage = Outage(meter, one, first.alive_s, first.missed_s, first.until_s, "Its switch was lost.")
                outages.of[meter].append(outage)
                outages.untold[meter] = [
                    span for span in outages.untold[meter] if span[1] <= start_s or span[0] >= end_s
                ]
                yield outage
            yield from _cut_off(facts, outages, one, first, depth + 1)


def _finding(facts: Facts, cause: str, group: list[Outage], text: str, evidence: list[str]) -> Finding:
    """The first outage is the one that caused the others."""
    missed_s = min(one.missed_s for one in group)
    alive_s = max(one.alive_s for one in group if one.alive_s <= missed_s)
    if group[0].registration.alive_s is None:
        timing = f"It was silent already when it was first asked, at {facts.clock.time(missed_s)}; it may have stopped long before."
    else:
        timing = f"The last sign of life was at {facts.clock.time(alive_s)}, and the first one missed at {facts.clock.time(missed_s)}."
    ends_s = [one.until_s for one in group if one.until_s is not None]
    until_s = max(ends_s) if len(ends_s) == len(group) else None
    if until_s is not None:
        text += f" The outage lasted {duration(until_s - (alive_s + missed_s) / 2)}."
    recovered = {one.meter.name for one in group if one.until_s is not None and one.until_s <= facts.until_s}
    if recovered and until_s is None:
        evidence = [*evidence, f"{counted(len(recovered), 'of them is', 'of them are')} back."]
    names = list(dict.fromkeys(one.meter.name for one in group))
    return Finding(
        cause,
        (alive_s + missed_s) / 2,
        until_s,
        names,
        text,
        [timing, *evidence],
        recovered=recovered if until_s is None else set(),
    )


def _switch_lost(facts: Facts, root: Registration, group: list[Outage]) -> Finding:
    group.sort(key=lambda one: (one.registration is not root, one.meter.name))
    switch = facts.meter_of.get(root.id)
    behind = counted(sum(one.meter is not switch for one in group), "meter")
    who = f"Switch {switch.label}" if switch else f"Switch {root.switch} of subnet {facts.subnet_name(root.subnet)}"
    evidence = [group[0].evidence_words, f"{behind} behind it stopped at the same time."]
    if switch is None:
        evidence.append("Its promotion was not heard, so it is known only by its SID. The concentrator can name it.")
    finding = _finding(facts, "switch_lost", group, f"{who} stopped answering, and took {behind} with it.", evidence)
    if switch and switch.name not in finding.meters:
        finding.meters.insert(0, switch.name)
    return finding


def _meter_lost(facts: Facts, group: list[Outage]) -> Finding:
    meters = [one.meter for one in group]
    text = f"{named(meters)} stopped answering{' at the same time' if len(group) > 1 else ''}."
    finding = _finding(facts, "meter_lost", group, text, [group[0].evidence_words])
    if len(group) > 1:
        finding.advice = "Look for a supply that they share, such as one phase's fuse or one building's."
    elif (
        (request := facts.history.requests.get(meters[0].eui or ""))
        and request["last_s"] > group[0].missed_s
        and finding.until_s is None
    ):
        finding.evidence.append(
            f"It has asked to register {counted(request['count'], 'time')} since, and has no address yet."
        )
        finding.advice = "It has its supply. Check that the concentrator accepts it, and then its link."
    return finding


def _at_one_time(facts: Facts, some: list[Outage]) -> list[list[Outage]]:
    groups: list[list[Outage]] = []
    for outage in sorted(some, key=lambda one: one.since_s):
        if groups and _began_together(facts, groups[-1][0], outage):
            groups[-1].append(outage)
        else:
            groups.append([outage])
    return groups


def _twins(facts: Facts, switch: Registration, first: Outage, alone: list[Outage]) -> list[Outage]:
    """A switch whose promotion was missed also shows as a meter that stopped by itself, just then."""
    others = (one for one in alone if one.registration.subnet == switch.subnet and one.registration.parent != switch.id)
    return [] if switch.is_meter else [one for one in others if _began_together(facts, one, first)]


def find_losses(facts: Facts, outages: Outages) -> list[Finding]:
    by_root = defaultdict[int, list[Outage]](list)
    for outage in [one for meter in facts.meters for one in outages.of[meter] if _is_worth_telling(facts, one)]:
        by_root[_highest_failure(facts, outages, outage).id].append(outage)
    behind_switches, alone = list[tuple[Registration, list[Outage]]](), list[Outage]()
    for root, some in ((facts.registrations[number], some) for number, some in by_root.items()):
        for group in _at_one_time(facts, some):
            group += _cut_off(facts, outages, root, min(group, key=lambda one: one.registration is not root))
            if any(one.registration is not root for one in group):
                behind_switches.append((root, group))
            else:
                alone += group
    for outage in alone[:]:  # the only meter behind an unnamed switch, and one other that stopped with it
        switch = facts.registrations.get(outage.registration.parent or 0)
        if (
            switch
            and not switch.is_meter
            and outage.until_s is None
            and last_sign_s(switch) <= outage.missed_s
            and len(_twins(facts, switch, outage, alone)) == 1
        ):
            alone.remove(outage)
            behind_switches.append((switch, [outage]))
    found = []
    for root, group in behind_switches:
        if len(twins := _twins(facts, root, group[0], alone)) == 1:
            alone.remove(twins[0])
            root, group = twins[0].registration, [*twins, *group]
        found.append(_switch_lost(facts, root, group))
    for group in _at_one_time(facts, alone):
        found += [
            _meter_lost(facts, some)
            for some in ([group] if len(group) >= _SHARED_SUPPLY_FROM else [[one] for one in group])
        ]
    return found
