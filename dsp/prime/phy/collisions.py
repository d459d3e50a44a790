"""Decides when a frame seems to hide another, has it subtracted, and finds the preambles that then deserve a look."""

from collections import deque
from collections.abc import Iterable

from gridsniff.dsp.blocks.power import window_means
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.phase_steps import EIGHTHS
from gridsniff.dsp.prime.phy import cancelling, transmitter
from gridsniff.dsp.prime.phy.header_reader import HeaderFit
from gridsniff.dsp.prime.phy.heard import LONGEST_PREAMBLE, Held
from gridsniff.dsp.prime.phy.layout import CHIRP, GUARD, SYMBOL
from gridsniff.dsp.prime.phy.payload_reader import Frame
from gridsniff.dsp.prime.phy.preamble import SURELY_A_CHIRP, Preamble, find_all
from gridsniff.dsp.stream import Array

DISTURBED = 5.0  # times the floor


def _is_left_of(held: Held, preamble: Preamble, outcome: Frame | str) -> bool:
    frame = held.heard.result
    if isinstance(outcome, str) or isinstance(frame, str):
        return any((preamble.position - own.position + GUARD) % CHIRP <= 2 * GUARD for own in held.preambles)
    # What is left of a damaged frame reads as that frame again, with other errors.
    return outcome.pdu == frame.pdu if outcome.verdict else outcome.header == frame.header


class Collisions:
    def __init__(self, line: Tape, budget: Budget, channel_number: int) -> None:
        self._line, self._budget, self._channel_number = line, budget, channel_number
        self._finished: deque[Held] = deque(maxlen=4)
        self._subtracted_to = -1 << 62

    def is_untouched(self, preamble: Preamble) -> bool:
        return preamble.position >= self._subtracted_to + LONGEST_PREAMBLE

    def is_a_trace(self, preamble: Preamble, outcome: Frame | str) -> bool:
        """Whether this is only what a subtraction left of a frame."""
        return not self.is_untouched(preamble) and any(
            held.is_subtracted
            and held.start - CHIRP < preamble.position < held.preambles[-1].position + LONGEST_PREAMBLE
            and _is_left_of(held, preamble, outcome)
            for held in self._finished
        )

    def was_hidden(self, start: int, end: int) -> bool:
        return start < self._subtracted_to and any(
            one.is_subtracted and one.overlaps(start, end) for one in self._finished
        )

    def take_out(self, held: Held, beside_a_failure: bool, waiting: Iterable[Preamble], floor: float) -> bool:
        """Subtracts a frame if another may lie under it. True if it did."""
        frame, fit, limit = held.heard.result, held.heard.fit, DISTURBED * floor
        assert isinstance(frame, Frame) and fit
        self._finished.append(held)
        if not beside_a_failure and frame.quality.disturbance <= limit and not self._runs_on(held.end, waiting, limit):
            return False
        if self._budget.afford((held.end - held.start) / SYMBOL) and self._subtract(held, frame, fit):
            held.is_final = held.is_subtracted = True
            self._subtracted_to = max(self._subtracted_to, held.end)
        return held.is_subtracted

    def _runs_on(self, end: int, waiting: Iterable[Preamble], limit: float) -> bool:
        """Whether something that began under a frame's last symbol is still there after it."""
        for later in waiting:
            if later.position >= end + 2 * CHIRP:
                break
            # A frame's own symbols now and then resemble a faint chirp.
            if not (is_under := later.position < end - 2 * GUARD) or later.score >= SURELY_A_CHIRP:
                return is_under
        after = self._line.read(end + GUARD, CHIRP)
        return len(after) == CHIRP and min(window_means(after, CHIRP // 2).tolist()) > limit

    def _subtract(self, held: Held, frame: Frame, fit: HeaderFit) -> bool:
        def taken_out(preamble: Preamble, points: Array) -> bool:
            length = preamble.form.chirps * CHIRP + len(points) * SYMBOL + 2 * cancelling.REACH
            line = self._line.read(round(preamble.centroid) - cancelling.REACH, length)
            return len(line) == length and cancelling.subtract(line, preamble, points, fit.offset, self._channel_number)

        points = EIGHTHS[transmitter.frame_phases(frame.header, frame.pdu, fit.conventions)]
        points[: len(fit.line.points)] = fit.line.points
        if not taken_out(held.preambles[-1], points):
            return False
        if len(held.preambles) > 1:
            taken_out(held.preambles[0], EIGHTHS[transmitter.lead_phases(frame.header, fit.conventions)])
        return True

    def look_again(
        self, gone: Held, failed: list[Held], others: list[Held], waiting: Iterable[Preamble]
    ) -> list[Preamble]:
        """The preambles that are still to be tried, once those where a frame has `gone` have been searched for anew."""
        start, end = max(gone.start - LONGEST_PREAMBLE, self._line.start + 3 * CHIRP), gone.end - GUARD
        older = [*(preamble for one in failed for preamble in one.preambles), *waiting]
        kept = [one for one in older if not start + CHIRP // 2 <= one.position < end]
        standing = [one for one in (*others, *self._finished) if not one.is_subtracted and one not in failed]
        known = kept + [own for one in standing for own in one.preambles]

        def is_new(one: Preamble) -> bool:
            return not any(
                0 < one.position - other.position + CHIRP // 2 < other.form.chirps * CHIRP for other in known
            )

        found = find_all(self._line.read(start, gone.end + LONGEST_PREAMBLE - start), start)
        new = [one for one in found if start <= one.position < end and is_new(one)]
        return sorted(kept + new, key=lambda one: one.position)
