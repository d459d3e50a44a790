"""Whether a meter answers, by what the two ends say of each other. The sniffer need not hear the answer itself.

With counters (PRIME 1.3.6):  between two of the base node's keep-alives, TXCNT's step modulo 8 is how many it sent, and
                              RXCNT's is how many of those were answered.
Without (PRIME 1.4, G3):      an answer or its acknowledgement proves life, and a repeat proves that the try before it failed.
"""

from dataclasses import dataclass

from gridsniff.daemon.history.ledger import Ledger
from gridsniff.daemon.history.model import Count, Episode, Registration
from gridsniff.dsp.stream import Fields

SILENT_AFTER = 3  # unanswered tries
_COUNTER = 8
_WRAPS_AFTER = 6.5  # periods, after which a counter may have gone round unseen
_SILENCE_PERIODS = 3.0  # a shorter one is only the link's loss
_REPEAT_S, _REPEAT_PERIODS = 15.0, 0.3
_RELAY_S = 3.0
_MEMORY = 0.95  # of the period's estimate, for each period that goes by


@dataclass(slots=True)
class KeepAlive:
    poll_s: float | None = None  # the last one that was heard
    hop: int = 0
    rxcnt: int | None = None
    txcnt: int | None = None
    is_open: bool = False  # nothing is known yet of its answer
    was_repeat: bool = False
    singles: int = 0  # polls in a row that were not repeated
    has_counters: bool = False
    round_s: float | None = None  # the last round that was answered
    gaps_s: float = 0.0
    squared_gaps: float = 0.0

    def _end_round(self, one: Registration, time_s: float, heard_from_s: float) -> None:
        """The period is the mean gap weighted by its length, so that a burst of exchanges counts as one round."""
        if self.round_s is not None and heard_from_s <= self.round_s < time_s and one.unanswered < 2 * SILENT_AFTER:
            gap_s = time_s - self.round_s
            kept = _MEMORY ** min(1.0, gap_s / (one.period_s or gap_s))
            self.gaps_s, self.squared_gaps = kept * self.gaps_s + gap_s, kept * self.squared_gaps + gap_s**2
            one.period_s = self.squared_gaps / self.gaps_s
        self.round_s = time_s

    def lives(self, one: Registration, time_s: float, ledger: Ledger) -> None:
        """Any sign of life."""
        counts = ledger.counts(one.id, time_s)
        counts[Count.signs] += 1
        if one.alive_s is None:
            one.first_alive_s = one.alive_s = time_s
        if one.asked_s is not None and time_s >= one.asked_s:
            if failed := one.unanswered + one.unheard:
                if failed >= SILENT_AFTER and time_s - one.alive_s > _SILENCE_PERIODS * (one.period_s or 0):
                    details = {"asked_s": one.asked_s, "unanswered": one.unanswered, "unheard": one.unheard}
                    ledger.episodes.append(Episode("silence", one.alive_s, time_s, one.id, details))
                    one.polls, self.round_s = max(0, one.polls - failed), None
                else:
                    count_tries(one, counts, failed, one.unanswered)
                one.unanswered = one.unheard = 0
            one.asked_s = None
        if time_s > one.alive_s:
            one.alive_s = time_s

    def _counted(self, one: Registration, time_s: float, values: Fields, ledger: Ledger, heard_from_s: float) -> None:
        assert self.poll_s is not None and self.rxcnt is not None and self.txcnt is not None
        sent, answered = (values["txcnt"] - self.txcnt) % _COUNTER, (values["rxcnt"] - self.rxcnt) % _COUNTER
        period_s = one.period_s or one.timeout_s or time_s - self.poll_s
        is_exact = answered <= sent and heard_from_s <= self.poll_s and time_s - self.poll_s < _WRAPS_AFTER * period_s
        if answered:
            self._end_round(one, self.poll_s, heard_from_s)
            self.lives(one, self.poll_s, ledger)
        if is_exact and (answered or one.asked_s is None):
            count_tries(one, ledger.counts(one.id, self.poll_s), sent, sent - answered)
        elif is_exact:
            one.unanswered += sent
        elif not answered and one.asked_s is not None:
            one.unheard += 1

    def _uncounted(self, one: Registration, time_s: float, values: Fields, ledger: Ledger, repeats_show: bool) -> None:
        assert self.poll_s is not None
        is_soon = one.period_s is not None and time_s - self.poll_s < min(_REPEAT_S, _REPEAT_PERIODS * one.period_s)
        is_repeat = values.get("is_repeat", is_soon and self.is_open)
        if is_repeat and one.asked_s is None:  # the try before it was missed, or its answer reached only the sniffer
            count_tries(one, ledger.counts(one.id, time_s), 1, 1)
        elif is_repeat:
            one.unanswered += 1
        elif self.is_open:
            self.singles = 0 if self.was_repeat else self.singles + 1
            needed = 1 if one.unanswered < SILENT_AFTER else 2
            # Of a meter that is never heard, this is the only sign: whoever asked it had no need to ask again.
            if repeats_show and not one.answers and self.singles >= needed:
                self.answered(one, self.poll_s, 0, ledger, 0.0)
            elif one.asked_s is not None:
                one.unheard += 1
        self.was_repeat = is_repeat

    def polled(
        self, one: Registration, time_s: float, values: Fields, ledger: Ledger, heard_from_s: float, repeats_show: bool
    ) -> None:
        """The sniffer has heard the line without a break since `heard_from_s`."""
        hop, txcnt = values.get("hop", 0), values.get("txcnt")
        if self.poll_s is not None:
            if txcnt == self.txcnt and (hop > self.hop or self.has_counters) and time_s - self.poll_s < _RELAY_S:
                return  # a switch passes it on
            self.has_counters |= txcnt is not None and self.txcnt is not None and txcnt != self.txcnt
            if self.has_counters and txcnt is not None and self.txcnt is not None:
                self._counted(one, time_s, values, ledger, heard_from_s)
            else:
                self._uncounted(one, time_s, values, ledger, repeats_show)
        self.poll_s, self.hop, self.rxcnt, self.txcnt, self.is_open = time_s, hop, values.get("rxcnt"), txcnt, True
        one.polls += 1
        one.timeout_s = values.get("timeout_s", one.timeout_s)
        if one.asked_s is None:
            one.asked_s = time_s

    def answered(self, one: Registration, time_s: float, repeats: int, ledger: Ledger, heard_from_s: float) -> None:
        """`repeats` is what the answer itself tells of the hops on its way."""
        if self.is_open and not self.has_counters:
            self._end_round(one, time_s, heard_from_s)
            untold = max(0, repeats - one.unanswered)
            if self.txcnt is None or one.polls > 1:  # a first keep-alive's counters may yet prove to run
                count_tries(one, ledger.counts(one.id, time_s), 1 + untold, untold)
        self.is_open = False
        self.lives(one, time_s, ledger)


def count_tries(one: Registration, counts: list[float], tries: int, repeats: int) -> None:
    counts[Count.tries] += tries
    counts[Count.repeats] += repeats
    one.tries += tries
    one.repeats += repeats
