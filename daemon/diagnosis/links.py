"""fading and weak_link: a meter that is there, but hard to reach."""

import warnings
from collections import defaultdict
from math import log
from typing import NamedTuple

import numpy as np

from gridsniff.daemon.diagnosis.facts import Facts
from gridsniff.daemon.diagnosis.findings import Finding
from gridsniff.daemon.diagnosis.statistics import least_share, worst_run
from gridsniff.daemon.history.meters import Meter
from gridsniff.daemon.history.model import HOUR_S, Count
from gridsniff.dsp.stream import Array
from gridsniff.dsp.text import counted

_FADE_DB, _FADE_BEGINS_DB, _FADE_INTERVALS = 5.5, 1.5, 8
_HOP_LOSS = 0.12  # that a sound hop may have; a real subnet's switches show up to 23 % over two
_PEERS_TIMES, _PEERS_PLUS, _PEERS_AT_MOST_PLUS, _FEW_PEERS = 2.5, 0.05, 0.18, 5
_SIGMAS, _LEAST_TRIES = 3.2, 12
_WEAK_FOR_SHARE, _WEAK_FOR_S = 0.25, 6 * HOUR_S
_LONG_FRAMES_PLUS = 0.1  # data packets fail more often than keep-alives
_NO_MARGIN_DB, _MARGIN_FRAMES = 1.0, 20


def means(counts: Array, frames: Count) -> Array:
    """A figure's mean in each interval, or NaN. Its sum is the column after its count."""
    found: Array = counts[..., frames + 1] / np.where(counts[..., frames] > 0, counts[..., frames], np.nan)
    return found


def _own_changes_db(facts: Facts, frames: Count) -> Array:
    """(meters, intervals). What all stations share is the sniffer's doing or the noise's, and is taken out."""
    levels = np.array([means(meter.counts, frames) for meter in facts.meters])
    with warnings.catch_warnings(action="ignore"):  # of intervals and meters with no frame
        deviations = levels - np.nanmedian(levels, axis=1, keepdims=True)
        common = np.where(np.isfinite(deviations).sum(axis=0) >= 3, np.nanmedian(deviations, axis=0), 0.0)
    own: Array = levels - common
    return own


def find_fading(facts: Facts) -> list[Finding]:
    columns = (Count.level_frames, Count.snr_frames, Count.margin_frames)
    if (
        frames := next((one for one in columns if any(meter.counts[:, one].any() for meter in facts.meters)), None)
    ) is None:
        return []
    found = []
    for meter, levels in zip(facts.meters, _own_changes_db(facts, frames), strict=True):
        if len(heard := np.flatnonzero(np.isfinite(levels))) < _FADE_INTERVALS:
            continue
        series, part = levels[heard], max(3, len(heard) // 8)
        early_db, late_db = float(np.median(series[:part])), float(np.median(series[-part:]))
        scatter_db = float(np.median(np.abs(np.diff(series))))
        # A level that swings with the day is back at the top now and then.
        if (
            early_db - late_db < max(_FADE_DB, 4 * scatter_db / part**0.5)
            or np.median(series[-3 * part :]) > early_db - _FADE_DB / 2
        ):
            continue
        start = worst_run(early_db - _FADE_BEGINS_DB - series).start
        what = {Count.level_frames: "level", Count.snr_frames: "SNR", Count.margin_frames: "margin"}[frames]
        evidence = [
            f"Its {what} at the sniffer fell by {early_db - late_db:.1f} dB more than its neighbours', "
            f"over {counted(meter.counts[:, frames].sum(), 'frame')}."
        ]
        if np.isfinite(margins := means(meter.counts, Count.margin_frames)[heard[-part:]]).any():
            evidence.append(f"Its margin there is now {np.nanmedian(margins):.0f} dB.")
        text = f"Meter {meter.label} has faded by {early_db - late_db:.0f} dB."
        found.append(Finding("fading", float(facts.edges_s[heard[start]]), None, [meter.name], text, evidence))
    return found


class _Trouble(NamedTuple):
    run: slice
    share: float
    words: str
    goes_on: bool


def _excess(facts: Facts, failed: Array, tries: Array, allowed: float, what: str) -> _Trouble | None:
    """Looks for the run of intervals that most favours a loss well over `allowed`, by the likelihood ratio."""
    if failed.sum() < 6 or allowed > 0.8:
        return None
    high = allowed + 0.1
    run = worst_run(failed * log(high / allowed) + (tries - failed) * log((1 - high) / (1 - allowed)))
    whole = tries.sum()
    run = slice(
        run.start if tries[: run.start].sum() > 0.2 * whole else int(np.argmax(tries > 0)),
        run.stop if tries[run.stop :].sum() > 0.2 * whole else len(tries),
    )
    hits, trials = failed[run].sum(), tries[run].sum()
    is_long = (
        np.count_nonzero(tries[run]) >= _WEAK_FOR_SHARE * np.count_nonzero(tries)
        or facts.edges_s[run.stop] - facts.edges_s[run.start] >= _WEAK_FOR_S
    )
    if trials < _LEAST_TRIES or not is_long or least_share(hits, trials, _SIGMAS) <= allowed:
        return None
    return _Trouble(
        run, hits / trials, f"{hits:.0f} of {trials:.0f} {what} ({hits / trials:.0%})", run.stop == len(tries)
    )


def _usual_losses(facts: Facts, hops: dict[Meter, int], failed: Count, tries: Count) -> dict[int, float]:
    """The median for each number of hops."""
    shares = defaultdict[int, list[float]](list)
    for meter in facts.meters:
        if (whole := meter.counts[:, tries].sum()) >= _LEAST_TRIES:
            shares[hops[meter]].append(meter.counts[:, failed].sum() / whole)
    every = [share for some in shares.values() for share in some]
    overall = float(np.median(every)) if len(every) >= 3 else 0.0
    return defaultdict(
        lambda: overall,
        {
            count: min(float(np.median(some)), 2 * count * overall + 0.02)
            for count, some in shares.items()
            if len(some) >= _FEW_PEERS
        },
    )


def _without_margin(meter: Meter, counts: Array) -> str | None:
    """The sniffer is not the meter's partner, so its own margin counts only where the ends do not show a sound link."""
    total = counts.sum(axis=0)
    crc_ok = total[Count.tries] >= _LEAST_TRIES and total[Count.repeats] < _HOP_LOSS * total[Count.tries]
    if (
        total[Count.margin_frames] < _MARGIN_FRAMES
        or crc_ok
        or (margin_db := float(means(total, Count.margin_frames))) > _NO_MARGIN_DB
    ):
        return None
    return f"Its margin at the sniffer is {margin_db:.1f} dB, over {counted(total[Count.margin_frames], 'frame')}."


def find_weak_links(facts: Facts, excused: set[str]) -> list[Finding]:
    """A weak switch makes repeats for all behind it. They are judged by what their own hops add."""
    routes = {meter: facts.route(meter.latest) for meter in facts.meters}
    # In a mesh each count is of one hop; a switch there has no SID, but its own address.
    hops = {meter: 1 + sum(one.switch != one.address for one in route) for meter, route in routes.items()}
    signs = (
        (Count.repeats, Count.tries, 0.0, "tries to reach it failed"),
        (Count.resent, Count.segments, _LONG_FRAMES_PLUS, "data packets had to be sent again"),
    )
    usual = {failed: _usual_losses(facts, hops, failed, tries) for failed, tries, _, _ in signs}
    found, weak = dict[Meter, Finding](), dict[Meter, float]()
    for meter in sorted(facts.meters, key=hops.__getitem__):
        above = [facts.meter_of[one.id] for one in routes[meter] if one.is_meter and hops[meter] > 1]
        inherited = max((weak.get(switch, 0.0) for switch in above), default=0.0)
        counts = meter.counts * (facts.share_in([*facts.congested, *facts.disturbed[meter]]) < 0.05)[:, None]
        reads = counts[:, [Count.answered, Count.unanswered]].sum(axis=0)
        trouble, peers = None, 0.0
        for failed, tries, plus, what in signs[: 1 + (reads[0] >= reads[1])]:
            if trouble is None:
                peers = usual[failed][hops[meter]]
                allowed = plus + max(
                    1 - (1 - _HOP_LOSS) ** hops[meter],
                    min(_PEERS_TIMES * peers + _PEERS_PLUS, peers + _PEERS_AT_MOST_PLUS),
                )
                trouble = _excess(facts, counts[:, failed], counts[:, tries], 1 - (1 - allowed) * (1 - inherited), what)
        weak[meter] = max(inherited, trouble.share if trouble else 0.0)
        margin = _without_margin(meter, counts)
        if meter.name in excused or not (trouble or (margin and not inherited)):
            continue
        evidence = [f"{trouble.words}; among its peers, {peers:.0%}."] if trouble else []
        evidence += filter(None, [margin])
        if behind := sum(any(facts.meter_of.get(one.id) is meter for one in route) for route in routes.values()):
            evidence.append(
                f"It is a switch, so the {counted(behind, 'meter')} behind it suffer too. They need no visit."
            )
        text = f"Meter {meter.label} " + ("needs far more repeats than its peers." if trouble else "has no margin.")
        since_s = max(meter.registrations[0].since_s, float(facts.edges_s[trouble.run.start if trouble else 0]))
        until_s = None if not trouble or trouble.goes_on else float(facts.edges_s[trouble.run.stop])
        found[meter] = Finding("weak_link", since_s, until_s, [meter.name], text, evidence)
    return list(found.values())
