"""When each meter was off the network, as far as that can be proven.

A silence is an outage if chance hardly explains it: p^unanswered q^unheard is small, where p is the share of its keep-alives that
usually fail, and q the share whose answer the sniffer usually misses. It is one too if the base node has given the meter up.
"""

from collections import defaultdict
from dataclasses import dataclass

from gridsniff.daemon.diagnosis.facts import Facts, Span
from gridsniff.daemon.history.meters import Meter, last_sign_s
from gridsniff.daemon.history.model import Episode, Registration
from gridsniff.dsp.text import counted

_CHANCE_IF_OPEN, _CHANCE_IF_OVER = 1e-3, 1e-5  # a range has one end, but many rounds in which bad luck could strike
_LEAST_LOSS, _LEAST_MISSED = 0.08, 0.1  # errors come in bursts, so even a clean record is given these
_DROPPED_PERIODS, _DROPPED_TIMEOUTS, _RELEASED_PERIODS = 6.0, 3.0, 3.0
_SUSPECT_PERIODS = 5.0


@dataclass(eq=False)
class Outage:
    meter: Meter
    registration: Registration
    alive_s: float  # the fault began between these two
    missed_s: float
    until_s: float | None
    evidence_words: str
    is_explained: bool = False

    @property
    def since_s(self) -> float:
        return (self.alive_s + self.missed_s) / 2

    def span(self, facts: Facts) -> Span:
        return self.since_s, facts.end_s if self.until_s is None else self.until_s


def _chance(meter: Meter, unanswered: int, unheard: int) -> float:
    tries, repeats, answers = (
        sum(getattr(one, name) for one in meter.registrations) for name in ("tries", "repeats", "answers")
    )
    polls = sum(max(0, one.polls - one.unanswered - one.unheard) for one in meter.registrations)
    loss = max(_LEAST_LOSS, (repeats + 1) / (tries + 5))
    missed = max(_LEAST_MISSED, loss, 1 - answers / (max(polls, answers) + 2))
    return float(loss**unanswered * missed**unheard)


def _unanswered_words(unanswered: int, unheard: int) -> str:
    if not unanswered:
        return (
            f"No answer was heard to {counted(unheard, 'try', 'tries')} in a row, though its answers are usually heard."
        )
    return (
        f"It was asked {unanswered + unheard} times in a row, and the frames that "
        f"followed show that {unanswered} of those got no answer."
    )


def _ended_silences(facts: Facts, meter: Meter, silences: list[Episode]) -> list[Outage]:
    found = []
    for _, alive_s, until_s, registration, details in silences:
        if _chance(meter, details["unanswered"], details["unheard"]) < _CHANCE_IF_OVER and registration is not None:
            evidence_words = _unanswered_words(details["unanswered"], details["unheard"])
            found.append(
                Outage(meter, facts.registrations[registration], alive_s, details["asked_s"], until_s, evidence_words)
            )
    return found


def _last_silence(
    facts: Facts, meter: Meter, one: Registration, until_s: float | None, polled_s: float
) -> Outage | None:
    """`polled_s` is when a meter of its subnet was last asked."""
    alive_s, period_s = last_sign_s(one), facts.period_s(one)
    absent_s = facts.listened_s(one.last_s, min(polled_s, facts.end_s if until_s is None else until_s))
    if _chance(meter, one.unanswered, one.unheard) < _CHANCE_IF_OPEN:
        evidence_words = _unanswered_words(one.unanswered, one.unheard)
    elif one.ended == "released" and absent_s > _RELEASED_PERIODS * period_s:
        evidence_words = "It was unregistered."
    elif (
        one.timeout_s
        and one.alive_s is not None
        and absent_s > max(_DROPPED_PERIODS * period_s, _DROPPED_TIMEOUTS * one.timeout_s)
    ):
        evidence_words = "The base node stopped sending it keep-alives, and went on with the others."
    elif until_s is not None and one.unanswered:
        evidence_words = "It had to register again."
    else:
        return None
    missed_s = one.asked_s
    if missed_s is None:  # the first round that it missed went unheard too
        missed_s = (
            next((end_s for start_s, end_s in facts.blind if alive_s <= start_s < alive_s + 2 * period_s), alive_s)
            + period_s
        )
    return Outage(
        meter, one, alive_s, min(missed_s, facts.end_s if until_s is None else until_s), until_s, evidence_words
    )


class Outages:
    def __init__(self, facts: Facts) -> None:
        self.of = defaultdict[Meter, list[Outage]](list)
        self.untold = defaultdict[Meter, list[Span]](list)  # silences that prove nothing
        silences, polled_s = defaultdict[Meter, list[Episode]](list), defaultdict[str, float](float)
        for episode in facts.history.episodes:
            if (
                episode.kind == "silence"
                and episode.registration in facts.meter_of
                and episode.registration is not None
            ):
                silences[facts.meter_of[episode.registration]].append(episode)
        for one in facts.history.registrations:
            if one.is_meter and one.polls:
                polled_s[one.subnet] = max(polled_s[one.subnet], one.last_s)
        for meter in facts.meters:
            self.of[meter] += _ended_silences(facts, meter, silences[meter])
            self._follow(facts, meter, polled_s)
            self.of[meter].sort(key=lambda outage: outage.since_s)

    def _follow(self, facts: Facts, meter: Meter, polled_s: dict[str, float]) -> None:
        living = [one for one in meter.registrations if one.alive_s is not None] or meter.registrations[-1:]
        latest = living[0]
        for following in [*living[1:], None]:
            until_s = (following.first_alive_s or following.since_s) if following else None
            if until_s is None or until_s > last_sign_s(latest):
                self._add_gap(
                    facts, meter, latest, facts.end_s if until_s is None else until_s, polled_s[latest.subnet]
                )
            if following and last_sign_s(following) >= last_sign_s(latest):
                latest = following

    def _add_gap(self, facts: Facts, meter: Meter, one: Registration, end_s: float, polled_s: float) -> None:
        """From a registration's last sign of life to the next one's first, or to the end."""
        alive_s, sure_s = last_sign_s(one), min(end_s, meter.doubted.get(one.id, end_s))
        if sure_s > alive_s and (
            outage := _last_silence(facts, meter, one, sure_s if sure_s < facts.end_s else None, polled_s)
        ):
            self.of[meter].append(outage)
            if sure_s < end_s:
                outage.evidence_words += " It may be back as one of the meters that registered unidentified."
                self.untold[meter].append((sure_s, end_s))
        elif (
            sure_s < end_s
            or one.unanswered >= 3
            or facts.listened_s(alive_s, end_s) > _SUSPECT_PERIODS * facts.period_s(one)
        ):
            self.untold[meter].append((alive_s, end_s))

    def spans(self, facts: Facts, meter: Meter) -> list[Span]:
        return [outage.span(facts) for outage in self.of[meter]]
