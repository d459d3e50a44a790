"""sniffer_blind and congestion, which concern the whole line and blame no meter."""

import numpy as np

from gridsniff.daemon.diagnosis.facts import Facts, Span, overlap_s
from gridsniff.daemon.diagnosis.findings import Finding
from gridsniff.daemon.diagnosis.outages import Outages
from gridsniff.daemon.history.model import Count, LineCount
from gridsniff.dsp.text import counted, duration

_FULL, _PERHAPS_FULL, _RISE = 0.6, 0.35, 1.5  # random access carries little more
_FULL_FOR_S, _FULL_FOR_SHARE = 300.0, 0.2
_TROUBLE = 0.12  # of tries that fail
_MOST_MISSED = 0.4
_ONE_BY_ONE = 3  # more blind spells than this are one finding


def find_blind_spells(facts: Facts) -> list[Finding]:
    restarts = [span for spans in facts.restarts.values() for span in spans]
    spells = [
        one
        for one in facts.blind_spells
        if facts.is_in_range(one.since_s, one.until_s)
        and (one.until_s is not None or one.details["sampled_s"] is not None)  # or its records may only be late
        and not any(start_s <= one.since_s and (one.until_s or facts.end_s) <= end_s for start_s, end_s in restarts)
    ]
    found = []
    for group in [[one] for one in spells] if len(spells) <= _ONE_BY_ONE else [spells]:
        last, whole_s = group[-1], sum((one.until_s or facts.end_s) - one.since_s for one in group)
        text = f"The sniffer heard nothing for {duration(whole_s)}" + (
            f", in {len(group)} spells." if len(group) > 1 else "."
        )
        if (last.details["sampled_s"] or 0) > 0.1 * ((last.until_s or facts.end_s) - last.since_s):
            evidence = [
                "It had samples, but no frame was in them: either its coupler failed, or the whole subnet was off."
            ]
        elif last.details["beacons"]:
            evidence = ["The base node's beacons, which never pause, are missing too."]
        else:
            evidence = [
                "No frame and no sample is on record for that time, which is far longer than the line's usual pauses."
            ]
        if len(group) > 1:
            evidence += [
                f"From {facts.clock.time(one.since_s)}, for {duration((one.until_s or facts.end_s) - one.since_s)}."
                for one in group[-10:]
            ]
        found.append(Finding("sniffer_blind", group[0].since_s, last.until_s, [], text, evidence, extent=1))
    return found


def occupancy(facts: Facts, start_s: float, end_s: float, counts: list[float]) -> tuple[float, bool] | None:
    """The share of the time that frames fill, and whether that is measured or only worked out from their lengths."""
    if counts[LineCount.covered_s]:
        return counts[LineCount.busy_s] / counts[LineCount.covered_s], True
    end_s = min(end_s, facts.end_s)
    if (listened_s := facts.listened_s(max(start_s, facts.since_s), end_s)) <= 0.25 * (end_s - start_s):
        return None
    beacons = counts[LineCount.beacons] + counts[LineCount.beacons_missed]
    heard = 1 - min(_MOST_MISSED, counts[LineCount.beacons_missed] / max(beacons, 1))
    air_s, guessed_s = counts[LineCount.air_s], counts[LineCount.guessed_s]
    return min(1.0, (air_s + guessed_s) / listened_s / heard), air_s > guessed_s


def find_congestion(facts: Facts) -> list[Finding]:
    figures = [
        (a, b, *found)
        for a, b, interval in facts.history.line_intervals
        if (found := occupancy(facts, a, b, interval.counts))
    ]
    runs: list[Span] = []
    # The sniffer does not hear every station, so a channel that it finds half full may be full.
    least = min(_FULL, max(_PERHAPS_FULL, 2 * _RISE * float(np.quantile([one[2] for one in figures] or [0], 0.25))))
    for start_s, end_s, share, _ in figures:
        if share >= least:
            runs[-1:] = (
                [(runs[-1][0], end_s)]
                if runs and start_s <= runs[-1][1] + (end_s - start_s)
                else [*runs[-1:], (start_s, end_s)]
            )
    restarts = [span for spans in facts.restarts.values() for span in spans]
    least_s = min(_FULL_FOR_S, max(30.0, _FULL_FOR_SHARE * (facts.until_s - facts.since_s)))
    if not (runs := [run for run in runs if run[1] - run[0] - overlap_s(restarts, *run) >= least_s]):
        return []
    full = [(share, is_measured) for start_s, end_s, share, is_measured in figures if overlap_s(runs, start_s, end_s)]
    others = [share for start_s, end_s, share, _ in figures if not overlap_s(runs, start_s, end_s)]
    share, inside = float(np.mean([share for share, _ in full])), facts.share_in(runs) >= 0.5
    tries, repeats = (
        sum(meter.counts[inside, column].sum() for meter in facts.meters) for column in (Count.tries, Count.repeats)
    )
    has_risen = bool(others) and share > _RISE * float(np.median(others))
    # Faster schemes than the one assumed would make a figure from lengths too high.
    if not (repeats > _TROUBLE * tries or (share >= _FULL and (full[0][1] or has_risen))):
        return []
    step_s = max(end_s - start_s for start_s, end_s, _, _ in figures)
    facts.congested = [
        (start_s - step_s, end_s + step_s) for start_s, end_s in runs
    ]  # it began and ended inside an interval
    evidence = [f"Frames filled {share:.0%} of the time" + ("." if full[0][1] else ", going by their lengths.")]
    evidence += [f"At other times they filled {np.median(others):.0%}."] if others else []
    evidence += (
        [f"Meanwhile {repeats / tries:.0%} of {counted(tries, 'try', 'tries')} to reach a meter failed."]
        if tries
        else []
    )
    text = f"The channel was full for {duration(sum(min(end_s, facts.until_s) - start_s for start_s, end_s in runs))}."
    until_s = runs[-1][1] if runs[-1][1] < figures[-1][1] else None
    return [Finding("congestion", runs[0][0], until_s, [], text, evidence, extent=max(1, len(facts.meters)))]


def excuse_congested(facts: Facts, outages: Outages) -> None:
    for outage in (one for meter in facts.meters for one in outages.of[meter] if one.until_s is not None):
        start_s, end_s = outage.span(facts)
        outage.is_explained |= overlap_s(facts.congested, start_s, end_s) > 0.7 * (end_s - start_s)
