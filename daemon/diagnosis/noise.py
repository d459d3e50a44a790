"""interferer: noise came, and things got worse at that time. Noise that does no harm is no finding."""

from math import log10
from typing import NamedTuple

from gridsniff.daemon.diagnosis.facts import Facts, Span, failed_frames
from gridsniff.daemon.diagnosis.findings import Finding
from gridsniff.daemon.diagnosis.outages import Outage, Outages
from gridsniff.daemon.diagnosis.statistics import least_share
from gridsniff.daemon.history.condition import FLOOR, is_same_source
from gridsniff.daemon.history.meters import Meter
from gridsniff.daemon.history.model import DAY_S, Count, Episode
from gridsniff.daemon.records.line_text import source_words, usual_devices
from gridsniff.dsp.text import counted

_LEAST_LOSS_DB = 2.0
_SAME_START_S = 20.0
_COMES_BACK_PERIODS = 12.0  # it may have to register again first
_LINGERS_PERIODS = 4.0
_WORSE_BY, _SIGMAS = 0.12, 3.3
_CHANCE = 3e-4
_DAILY_DAYS, _DAILY_SPREAD_H = 3, 1.0
_UNKNOWN_SIZE = 20  # meters, on a line whose frames are not in the history


class NoiseNote(NamedTuple):
    """One source, whether or not it did harm."""

    worst: Episode
    times: int
    daily_hours: str | None


def describe(episode: Episode) -> str:
    return "broadband noise" if episode.details["source"] == FLOOR else source_words(episode.details["source"])


def culprits(episode: Episode) -> str | None:
    devices = usual_devices(episode.details["source"])
    return devices and f"That usually comes from {devices}."


def _is_same_source(one: Episode, other: Episode) -> bool:
    same_kind = is_same_source(one.details["source"], other.details["source"])
    return same_kind or (abs(one.since_s - other.since_s) < _SAME_START_S and not one.details["was_there"])


def sources(facts: Facts) -> list[list[Episode]]:
    """One device may make several tones at once, and the same tone on several days."""
    groups: list[list[Episode]] = []
    for episode in sorted(
        (one for one in facts.history.episodes if one.kind == "interferer"), key=lambda one: one.since_s
    ):
        group = next((group for group in groups if any(_is_same_source(episode, other) for other in group[-16:])), None)
        group.append(episode) if group else groups.append([episode])
    return [group for group in groups if any(facts.is_in_range(one.since_s, one.until_s) for one in group)]


def _spans(facts: Facts, episodes: list[Episode]) -> list[Span]:
    spans: list[Span] = []
    for one in episodes:
        end_s = facts.end_s if one.until_s is None else one.until_s
        if spans and one.since_s <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(end_s, spans[-1][1])
        else:
            spans.append((one.since_s, end_s))
    return spans


def _coincides(facts: Facts, outage: Outage, span: Span, was_there: bool) -> bool:
    period_s = facts.period_s(outage.registration)
    is_surely_back = outage.until_s is not None and outage.registration.id not in outage.meter.doubted
    # If the noise has gone and the meter's return is only a guess, the time of its loss must fit closely.
    lingers_s = period_s if span[1] < facts.end_s and not is_surely_back else _LINGERS_PERIODS * period_s
    came_with_it = (
        facts.listened_s(outage.missed_s, span[0]) <= period_s + 4
        and facts.listened_s(span[0], outage.alive_s) <= lingers_s + 4
    )
    end_s = facts.end_s if outage.until_s is None else outage.until_s
    went_with_it = facts.listened_s(span[1], end_s) <= _COMES_BACK_PERIODS * period_s
    if not went_with_it and not (outage.meter.eui or outage.meter.serial):  # it may be back under its EUI
        firsts_s = (meter.registrations[0].since_s for meter in facts.meters)
        went_with_it = any(
            span[1] - period_s <= first_s <= span[1] + _COMES_BACK_PERIODS * period_s for first_s in firsts_s
        )
    if span[1] < facts.end_s and is_surely_back and span[0] <= outage.missed_s <= span[1] - period_s <= end_s:
        return went_with_it
    return came_with_it and went_with_it and outage.missed_s <= span[1] and not was_there


def _got_worse(facts: Facts, meter: Meter, spans: list[Span]) -> str | None:
    inside, is_heard = (
        facts.share_in(spans),
        (facts.share_in(facts.blind) < 0.5) & (facts.share_in(facts.congested) == 0),
    )
    noisy, clean = meter.counts[(inside >= 0.5) & is_heard], meter.counts[(inside < 0.05) & is_heard]
    during, besides = noisy.sum(axis=0), clean.sum(axis=0)
    if besides[Count.tries] >= 5:
        usual = besides[Count.repeats] / besides[Count.tries]
        usual_at_most = 1 - least_share(besides[Count.tries] - besides[Count.repeats], besides[Count.tries], 1.0)
        if least_share(during[Count.repeats], during[Count.tries], _SIGMAS) > max(usual + _WORSE_BY, usual_at_most):
            return (
                f"{during[Count.repeats] / during[Count.tries]:.0%} of the tries to "
                f"reach it failed, against {usual:.0%} without the noise"
            )
    comings = [one.since_s for one in meter.registrations[1:] if one.since_s >= facts.since_s]
    if (
        len(comings) >= 3
        and inside.mean() ** len(comings) < 0.02
        and all(any(a <= t <= b + 60 for a, b in spans) for t in comings)
    ):
        return f"it registered {len(comings)} times, and never without the noise"
    empty = (clean[:, Count.signs] == 0).sum()
    if (
        len(noisy) > 1
        and not noisy[1:, Count.signs].any()
        and ((empty + 1) / (len(clean) + 2)) ** (len(noisy) - 1) < _CHANCE
    ):
        after = meter.counts[facts.edges_s[:-1] >= spans[-1][1], Count.signs]
        if after.any() or facts.listened_s(spans[-1][1], facts.until_s) < _COMES_BACK_PERIODS * facts.period_s(
            meter.latest
        ):
            before = meter.counts[facts.edges_s[1:] <= spans[0][0], Count.signs]
            has_gone_before = len(before) and ((empty + 1) / (len(clean) + 2)) ** (before[::-1] > 0).argmax() < 0.01
            return None if has_gone_before else "it showed no sign of life while the noise lasted"
    return None


def _daily_hours(facts: Facts, spans: list[Span]) -> str | None:
    whole = [
        (start_s, end_s)
        for start_s, end_s in spans
        if start_s > facts.history.line.first_s + 60 and end_s < facts.end_s
    ]
    if (
        len(whole) < _DAILY_DAYS - 1
        or len(spans) < _DAILY_DAYS
        or abs((spans[-1][0] - spans[1][0]) / DAY_S - (len(spans) - 2)) > 0.5
    ):
        return None
    words = []
    for times_s in zip(*whole, strict=True):
        hours = [facts.clock.hour(time_s) for time_s in times_s]
        offsets = [(hour - hours[0] + 12) % 24 - 12 for hour in hours]
        if max(offsets) - min(offsets) > 2 * _DAILY_SPREAD_H:
            return None
        words.append("{:02d}:{:02d}".format(*divmod(round(60 * (hours[0] + sum(offsets) / len(offsets))) % 1440, 60)))
    return f"It keeps daily hours, from about {words[0]} to {words[1]}, as street lamps, solar inverters and time switches do."


def noise_notes(facts: Facts) -> list[NoiseNote]:
    """The costliest first."""
    groups: list[list[Episode]] = []
    for episode in (one for group in sources(facts) for one in group):
        group = next(
            (one for one in groups if is_same_source(one[0].details["source"], episode.details["source"])), None
        )
        group.append(episode) if group else groups.append([episode])
    notes = []
    for group in groups:
        if shown := [one for one in group if facts.is_in_range(one.since_s, one.until_s)]:
            spans = _spans(facts, sorted(group, key=lambda one: one.since_s))
            notes.append(
                NoiseNote(max(shown, key=lambda one: one.details["loss_db"]), len(shown), _daily_hours(facts, spans))
            )
    return sorted(notes, key=lambda note: -note.worst.details["loss_db"])


def _finding(facts: Facts, outages: Outages, episodes: list[Episode]) -> Finding | None:
    spans, worst = _spans(facts, episodes), max(episodes, key=lambda one: one.details["loss_db"])
    at_once = [one for one in episodes if one.since_s - _SAME_START_S <= worst.since_s <= (one.until_s or facts.end_s)]
    loss_db = 10 * log10(
        1 + sum(10 ** (min(one.details["loss_db"], 200) / 10) - 1 for one in at_once if one.details["loss_db"] > 0)
    )
    if loss_db < _LEAST_LOSS_DB:
        return None
    was_there, victims = episodes[0].details["was_there"], dict[Meter, str]()
    for meter in facts.meters:
        for outage in outages.of[meter]:
            if not outage.is_explained and any(
                _coincides(facts, outage, span, was_there and not n) for n, span in enumerate(spans)
            ):
                outage.is_explained = True
                if facts.is_in_range(outage.since_s, outage.until_s):
                    victims[meter] = (
                        "it stopped answering when the noise came"
                        if outage.until_s is None
                        else "it came back when the noise went"
                    )
        is_lost = any(one.until_s is None and not one.is_explained for one in outages.of[meter])
        if (
            meter not in victims
            and not is_lost
            and meter.latest.id not in meter.doubted
            and (words := _got_worse(facts, meter, spans))
        ):
            victims[meter] = words
    (failed, whole), (usually_failed, usual_whole) = (
        failed_frames(facts.line_counts(spans, inside)) for inside in (True, False)
    )
    frames_suffer = usual_whole >= 20 and least_share(failed, whole, _SIGMAS) > usually_failed / usual_whole + _WORSE_BY
    if not victims and not frames_suffer:
        return None
    evidence = [
        f"It raised the noise in the band by {loss_db:.0f} dB"
        + (", and was there when listening began." if was_there else ".")
    ]
    evidence += filter(None, [culprits(worst)])
    if len(spans) > 1:
        evidence.append(_daily_hours(facts, spans) or f"It came {len(spans)} times.")
    if frames_suffer:
        evidence.append(
            f"{failed / whole:.0%} of the frames failed at the sniffer, against {usually_failed / usual_whole:.0%} without it."
        )
    meters = sorted(victims, key=lambda meter: meter.name)
    evidence += [f"{meter.label}: {victims[meter]}." for meter in meters[:10]]
    for meter in meters:
        facts.disturbed[meter] += spans
    what = describe(worst) + (f" with {counted(len(at_once) - 1, 'other')}" if len(at_once) > 1 else "")
    effect = f"{counted(len(meters), 'meter')} got worse" if meters else f"{failed / whole:.0%} of the frames failed"
    text = f"{what[0].upper()}{what[1:]} raised the noise by {loss_db:.0f} dB, and {effect}."
    until_s = None if any(one.until_s is None for one in episodes) else spans[-1][1]
    extent = max(len(meters), failed / whole * max(len(facts.meters), _UNKNOWN_SIZE) if frames_suffer else 0)
    since_s = next((start_s for start_s, end_s in spans if end_s > facts.since_s), spans[0][0])
    return Finding("interferer", since_s, until_s, [meter.name for meter in meters], text, evidence, extent=extent)


def find_interferers(facts: Facts, outages: Outages) -> list[Finding]:
    strongest_first = sorted(sources(facts), key=lambda group: -max(one.details["loss_db"] for one in group))
    return [finding for episodes in strongest_first if (finding := _finding(facts, outages, episodes))]
