"""read_refused, not_answering and not_asked: a meter that is on the network, and still gives no reading."""

from collections import defaultdict
from math import exp, log
from typing import NamedTuple

import numpy as np

from gridsniff.daemon.diagnosis.facts import Facts, named
from gridsniff.daemon.diagnosis.findings import Finding
from gridsniff.daemon.diagnosis.outages import Outages
from gridsniff.daemon.diagnosis.statistics import chance_of_at_least, worst_run
from gridsniff.daemon.history.meters import Meter
from gridsniff.daemon.history.model import Count
from gridsniff.daemon.signals.observation import BASE
from gridsniff.dsp.stream import Array
from gridsniff.dsp.text import counted

OUTCOMES = [Count.answered, Count.refused, Count.unanswered, Count.unheard]
_CHANCE_IF_OPEN, _CHANCE_IF_OVER = 1e-3, 1e-6
_LEAST_FAILING, _LEAST_MISSED, _HEARD_SHARE = 0.03, 0.3, 0.3
_NOT_ASKED_CHANCE, _LEAST_DISPERSION, _LEAST_PEERS = 3e-4, 0.02, 3


class _Case(NamedTuple):
    meter: Meter
    since_s: float
    until_s: float | None
    words: str


def _on_the_network(facts: Facts, outages: Outages, meter: Meter) -> Array:
    """The share of each interval in which it could have been read, and the sniffer would have known."""
    first_s = min(
        (one.first_alive_s for one in meter.registrations if one.first_alive_s is not None), default=facts.end_s + 1
    )
    away = [(outage.alive_s, outage.span(facts)[1]) for outage in outages.of[meter]]
    away += [(facts.since_s - 1, first_s), *facts.blind, *facts.congested, *facts.disturbed[meter]]
    for switch in (
        facts.meter_of[one.id] for one in facts.route(meter.latest) if one.is_meter and one.timeout_s is None
    ):
        # In a mesh, a request that stops at a silent switch does not show whom it was for.
        away += [*outages.spans(facts, switch), *outages.untold[switch]]
    is_kept_alive = any(
        one.timeout_s for one in meter.registrations
    )  # in a mesh, a meter that is not read has nothing to say
    return 1 - facts.share_in([*away, *(outages.untold[meter] if is_kept_alive or meter.doubted else ())])


def _case(facts: Facts, meter: Meter, counts: Array, run: slice, words: str) -> _Case:
    since_s = (
        float(facts.edges_s[run.start])
        if counts[: run.start, Count.answered].any()
        else max(facts.since_s, meter.registrations[0].since_s)
    )
    is_over = counts[run.stop :, Count.answered].any()
    return _Case(meter, since_s, float(facts.edges_s[run.stop]) if is_over else None, words)


def _refused(facts: Facts, meter: Meter, counts: Array) -> _Case | None:
    run = worst_run(counts[:, Count.refused] - counts[:, Count.answered])
    refused, answered = counts[run, Count.refused].sum(), counts[:, Count.answered].sum()
    reason = next((one.refusal for one in reversed(meter.registrations) if one.refusal), None)
    is_over = counts[run.stop :, Count.answered].any()
    if refused < (4 if is_over else 2 if reason or not answered else 3):
        return None
    how = (
        f"with {reason}"
        if reason
        else "as the base node's frames show: it replied to each association, and no request followed"
    )
    return _case(facts, meter, counts, run, f"{meter.label} refused {counted(refused, 'read')}, {how}.")


def _unanswered(facts: Facts, meter: Meter, counts: Array, usual: float) -> _Case | None:
    total = counts.sum(axis=0)
    if total[Count.answered] and any(one.switch == one.address for one in meter.registrations):
        return None  # in a mesh, what it was sent to pass on may have been taken for its own
    polls, answers = (sum(getattr(one, name) for one in meter.registrations) for name in ("polls", "answers"))
    failing = min(0.9, max(_LEAST_FAILING, usual, (total[Count.repeats] / (total[Count.tries] + 1)) ** 2))
    # Where its frames are heard, a reply that is never heard says something too.
    is_audible = total[Count.frames] >= 0.5 * total[OUTCOMES].sum()
    missed = min(0.999, max(_LEAST_MISSED, failing, 1 - answers / (max(polls, answers) + 2))) if is_audible else 1.0
    scores = (
        -log(failing) * counts[:, Count.unanswered]
        - log(missed) * counts[:, Count.unheard]
        - 6 * (counts[:, Count.answered] + counts[:, Count.refused])
    )
    run = worst_run(scores)
    answered, refused, unanswered, unheard = map(int, counts[run][:, OUTCOMES].sum(axis=0))
    trials = unanswered + answered + refused + (0 if is_audible else int(total[Count.unheard]))
    chance = chance_of_at_least(unanswered, trials, failing) * (1 if answered else missed**unheard)
    is_over = counts[run.stop :, Count.answered].any()
    if (
        chance > (_CHANCE_IF_OVER if is_over else _CHANCE_IF_OPEN / (10 if total[Count.answered] else 1))
        or unanswered + unheard < 2 * answered
    ):
        return None
    words = (
        f"{meter.label} was sent {counted(unanswered + unheard, 'read')} and replied to none of them, "
        f"while it showed {counted(counts[run, Count.signs].sum(), 'sign')} of life."
    )
    return _case(facts, meter, counts, run, words) if counts[run, Count.signs].any() else None


def _unasked(facts: Facts, peers: list[Meter], present: dict[Meter, Array]) -> list[_Case]:
    """With d the variance of the peers' counts over their mean, n expected reads all fail to show with chance d^(n/(1-d))."""
    reads, there = (
        np.array([meter.counts[:, OUTCOMES].sum(axis=1) for meter in peers]),
        np.array([present[meter] for meter in peers]),
    )
    is_read = (reads.sum(axis=1) > 0) & np.array(
        [not facts.children[meter.latest.id] or meter.latest.timeout_s is not None for meter in peers]
    )
    if is_read.sum() < max(_LEAST_PEERS, 0.25 * len(peers)):
        return []
    expected = there * (reads * there)[is_read].sum(axis=0) / np.maximum(there[is_read].sum(axis=0), 1)
    misfits = ((reads * there).sum(axis=1) - expected.sum(axis=1)) ** 2 / np.maximum(expected.sum(axis=1), 0.5)
    dispersion = max(
        _LEAST_DISPERSION, float(np.mean(np.minimum(misfits[is_read], 4 * np.median(misfits[is_read]) + 1)))
    )
    per_read = 1.0 if abs(dispersion - 1) < 1e-3 else -log(dispersion) / (1 - dispersion)
    found = []
    for meter, own, due in zip(peers, reads, expected, strict=True):
        start = len(own) - int(np.argmax(own[::-1] > 0)) if own.any() else 0
        if start and not meter.counts[start:, Count.signs].any():
            continue
        # After its last read, the next is not due at once.
        if exp(-per_read * (due[start:].sum() - (1.5 if start else 0))) < _NOT_ASKED_CHANCE / (10 if start else 1):
            words = (
                f"{meter.label} got no request, in a time in which each of its peers got about {due[start:].sum():.0f}."
            )
            found.append(_Case(meter, max(float(facts.edges_s[start]), meter.registrations[0].since_s), None, words))
    return found


def _requests_are_heard(facts: Facts, meter: Meter) -> bool:
    """In a mesh, only the last hop names the meter, and the sniffer may not hear the station that sends it."""
    if meter.latest.timeout_s is not None or meter.latest.via == BASE:
        return True
    parent = facts.meter_of.get(meter.latest.parent or 0)
    return (
        parent is not None and parent.counts[:, Count.frames].sum() > _HEARD_SHARE * parent.counts[:, Count.signs].sum()
    )


def _findings(cause: str, cases: list[_Case], one_does: str, several_do: str) -> list[Finding]:
    found = []
    for group in ([case for case in cases if (case.until_s is None) == goes_on] for goes_on in (True, False)):
        if group := sorted(group, key=lambda case: case.meter.name):
            meters = [case.meter for case in group]
            until_s = max((case.until_s for case in group if case.until_s is not None), default=None)
            text = f"{named(meters)} {one_does if len(group) == 1 else several_do}."
            evidence = [case.words for case in group[:10]]
            found.append(
                Finding(
                    cause, min(case.since_s for case in group), until_s, [one.name for one in meters], text, evidence
                )
            )
    return found


def find_read_faults(facts: Facts, outages: Outages) -> list[Finding]:
    present = {meter: _on_the_network(facts, outages, meter) for meter in facts.meters}
    counts = {meter: meter.counts * (present[meter] > 0.5)[:, None] for meter in facts.meters}
    totals = np.array([own[:, [Count.answered, Count.unanswered]].sum(axis=0) for own in counts.values()]).reshape(
        -1, 2
    )
    reading = totals[totals[:, 0] > 0].sum(axis=0)
    usual = reading[1] / (reading.sum() + 1)
    refused = [
        case
        for meter in facts.meters
        if counts[meter][:, Count.refused].any() and (case := _refused(facts, meter, counts[meter]))
    ]
    others = [
        meter
        for meter in facts.meters
        if counts[meter][:, [Count.unanswered, Count.unheard]].sum() > 1
        and all(case.meter is not meter for case in refused)
    ]
    silent = [case for meter in others if (case := _unanswered(facts, meter, counts[meter], usual))]
    by_subnet = defaultdict[str, list[Meter]](list)
    for meter in facts.meters:
        if (
            len({one.subnet for one in meter.registrations}) == 1
            and present[meter].any()
            and _requests_are_heard(facts, meter)
        ):
            by_subnet[meter.latest.subnet].append(meter)
    unasked = [case for peers in by_subnet.values() for case in _unasked(facts, peers, present)]
    return [
        *_findings("read_refused", refused, "refuses its reads", "refuse their reads"),
        *(
            one
            for case in silent
            for one in _findings("not_answering", [case], "is on the network, but does not reply to reads", "")
        ),
        *_findings(
            "not_asked",
            unasked,
            "is on the network, but the concentrator does not read it",
            "are on the network, but the concentrator does not read them",
        ),
    ]
