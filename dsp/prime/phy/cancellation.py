"""Successive interference cancellation: y <- y - h * x, where x is a decoded frame, modulated again.

Each symbol's phase and the clock's drift come from the known points. The channel h is then a least-squares FIR fitted in
time, so that echoes across the symbols' edges go too.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.power import window_means
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.result import Failure, RxResult
from gridsniff.dsp.prime.phy import transmitter
from gridsniff.dsp.prime.phy.estimation import TINY, Drift, phase_slope, power
from gridsniff.dsp.prime.phy.header_reader import DecodedHeader
from gridsniff.dsp.prime.phy.ofdm import cut_carriers
from gridsniff.dsp.prime.phy.params import CHIRP, FFT_SIZE, GUARD, LONGEST_PREAMBLE, OFFSETS, PASS_HZ, RATE_HZ, SYMBOL
from gridsniff.dsp.prime.phy.payload_reader import Frame
from gridsniff.dsp.prime.phy.sync import SURELY_A_CHIRP, Preamble, find_all
from gridsniff.dsp.prime.tuning import center_bin
from gridsniff.dsp.stream import Array

_REACH = 20  # samples before and after a frame that are changed too
_EARLIEST, _TAPS = 10, 26
_OVERSAMPLING = 2  # a symbol's edges spill out of the band, and would alias
_LEAST_COHERENCE = 0.45


def _as_received(wide: Array) -> Array:
    padded = np.pad(wide, _REACH * _OVERSAMPLING).astype(np.complex64)
    resampler = Resampler(_OVERSAMPLING * RATE_HZ, RATE_HZ, PASS_HZ)
    return np.concatenate((resampler.process(padded), resampler.flush()))[: len(padded) // _OVERSAMPLING]


def _symbols(samples: Array, points: Array, offset: float, channel_number: int) -> Array | None:
    """The symbols as they were sent, oversampled. None if some do not bear these points out."""
    phase_correction = transmitter.phase_restarts(len(points), channel_number).conj().reshape(-1, 1)
    raw = cut_carriers(samples, phase_correction, offset) * points.conj()
    drift, gain = Drift(len(points), center_bin(channel_number), None), raw[0]
    for reach in (4, 16, 64, len(points), len(points)):
        derotated = raw[:reach] * drift.rotations[:reach].conj()
        drift.rotate_by(0, np.angle((derotated * gain.conj()).sum(axis=1)))
        derotated = raw[:reach] * drift.rotations[:reach].conj()
        gain = derotated.mean(axis=0)
        noise = np.float32(power(derotated - gain).mean() + TINY)
        drift.update(derotated * gain.conj() / noise, np.ones_like(derotated), gain, np.full(derotated.shape, noise))
        if reach >= len(points) and len(points) <= 16:
            break
    derotated = raw * drift.rotations.conj()
    if (
        power((derotated * gain.conj()).sum(axis=1))
        < _LEAST_COHERENCE * power(derotated).sum(axis=1) * power(gain).sum()
    ).any():
        return None
    spectra = np.zeros((len(points), FFT_SIZE * _OVERSAMPLING), np.complex64)
    spectra[:, OFFSETS] = points * drift.rotations * phase_correction.conj()
    # The windows start in the middle of a guard, so the gain's slope shows on which side of the symbol that is.
    times = np.arange(SYMBOL * _OVERSAMPLING) - GUARD * _OVERSAMPLING * (phase_slope(gain) < 0)
    spin = np.exp(1j * offset * np.linspace(-0.5, 0.5, len(times))).astype(np.complex64)
    wide: Array = (np.fft.ifft(spectra, norm="ortho").take(times, axis=1, mode="wrap") * spin).ravel()
    return wide


def _delayed(values: Array, earliest: int, count: int) -> Array:
    """Shape (delay, sample)."""
    padded = np.pad(values, (count - 1 - earliest, earliest))
    return np.lib.stride_tricks.sliding_window_view(padded, len(values))[::-1]


def _fitted(rows: Array, received: Array) -> Array:
    """The least-squares weight of each row. A product of matrices would wake BLAS's threads, which then spin for long."""
    gram = np.vecdot(rows[:, None], rows).astype(complex)
    weights = np.linalg.solve(gram + np.eye(len(gram)) * (1e-4 * gram[0, 0].real + 1e-30), np.vecdot(rows, received))
    return np.asarray(weights, np.complex64)


def _filtered(values: Array, taps: Array) -> Array:
    return np.convolve(values, taps)[_EARLIEST : _EARLIEST + len(values)]


def _subtract_frame(line: Array, preamble: Preamble, points: Array, offset: float, channel_number: int) -> bool:
    """`line` starts _REACH before the preamble's centroid and ends _REACH after the frame. It is changed in place."""
    lead = preamble.phy_type.chirps * CHIRP
    wide = _symbols(line[_REACH + lead + GUARD // 2 :][: len(points) * SYMBOL], points, offset, channel_number)
    if wide is None:
        return False
    body, clear = _as_received(wide), 2 * _REACH
    taps = _fitted(_delayed(body, _EARLIEST, _TAPS)[:, clear:], line[lead + clear :])
    line[lead:] -= _filtered(body, taps)
    # A modem's chirp has a level and phase of its own, and may be a little early or late.
    sweep = _filtered(_as_received(transmitter.chirp(preamble.sweep, _OVERSAMPLING)), taps)
    rows = np.zeros((3 * preamble.phy_type.chirps, lead + clear), np.complex64)
    for number in range(preamble.phy_type.chirps):
        rows[3 * number : 3 * number + 3, number * CHIRP :][:, : len(sweep)] = _delayed(sweep, 1, 3)
    line[: lead + clear] -= (_fitted(rows, line[: lead + clear])[:, None] * rows).sum(axis=0)
    return True


_DISTURBED = 5.0  # times the floor
_FUTILE, _SELDOM = 4, 32  # after so many subtractions that uncovered nothing, one mere suspicion in so many is followed


@dataclass(slots=True, eq=False)
class PendingFrame:
    """A result that is kept until no later frame can overlap it."""

    result: RxResult[DecodedHeader, Frame]
    preambles: list[Preamble]  # a type BC frame has two
    start: int
    end: int
    is_final: bool  # cancelling another frame could not improve it
    is_subtracted: bool = False

    def overlaps(self, start: int, end: int) -> bool:
        return self.end - GUARD > start and self.start + GUARD < end


def _is_left_of(pending: PendingFrame, preamble: Preamble, outcome: Frame | Failure) -> bool:
    frame = pending.result.outcome
    if isinstance(outcome, Failure) or isinstance(frame, Failure):
        return any((preamble.position - own.position + GUARD) % CHIRP <= 2 * GUARD for own in pending.preambles)
    # What is left of a damaged frame reads as that frame again, with other errors.
    return outcome.pdu == frame.pdu if outcome.crc_ok else outcome.header == frame.header


class Canceller:
    """Decides when a frame seems to hide another, subtracts it, and finds the preambles that were under it."""

    def __init__(self, line: SampleBuffer, budget: Budget, channel_number: int) -> None:
        self._line, self._budget, self._channel_number = line, budget, channel_number
        self._finished: deque[PendingFrame] = deque(maxlen=4)
        self._subtracted_to, self._suspicions = -1 << 62, 0

    def _is_untouched(self, preamble: Preamble) -> bool:
        return preamble.position >= self._subtracted_to + LONGEST_PREAMBLE

    def is_a_trace(self, preamble: Preamble, outcome: Frame | Failure) -> bool:
        """Whether this is only what a subtraction left of a frame."""
        return not self._is_untouched(preamble) and any(
            pending.is_subtracted
            and pending.start - CHIRP < preamble.position < pending.preambles[-1].position + LONGEST_PREAMBLE
            and _is_left_of(pending, preamble, outcome)
            for pending in self._finished
        )

    def was_hidden(self, start: int, end: int) -> bool:
        """Whether a frame that has been decoded here lay under one that was subtracted."""
        if start < self._subtracted_to and any(
            one.is_subtracted and one.overlaps(start, end) for one in self._finished
        ):
            self._suspicions = 0
            return True
        return False

    def cancel(self, pending: PendingFrame, beside_a_failure: bool, waiting: Iterable[Preamble], floor: float) -> bool:
        """Subtracts a frame if another may lie under it. True if it did."""
        frame, decoded, limit = pending.result.outcome, pending.result.header, _DISTURBED * floor
        assert isinstance(frame, Frame) and decoded
        self._finished.append(pending)
        if (
            not beside_a_failure
            and frame.quality.disturbance <= limit
            and not self._runs_on(pending.end, waiting, limit)
        ):
            return False
        self._suspicions += not beside_a_failure
        if not beside_a_failure and self._suspicions > _FUTILE and self._suspicions % _SELDOM:
            return False  # on a rough line, every frame looks disturbed
        if self._budget.afford((pending.end - pending.start) / SYMBOL) and self._subtract(pending, frame, decoded):
            pending.is_final = pending.is_subtracted = True
            self._subtracted_to = max(self._subtracted_to, pending.end)
        return pending.is_subtracted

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

    def _subtract(self, pending: PendingFrame, frame: Frame, decoded: DecodedHeader) -> bool:
        def subtracted(preamble: Preamble, points: Array) -> bool:
            length = preamble.phy_type.chirps * CHIRP + len(points) * SYMBOL + 2 * _REACH
            line = self._line.read(round(preamble.centroid) - _REACH, length)
            return len(line) == length and _subtract_frame(line, preamble, points, decoded.offset, self._channel_number)

        points = transmitter.frame_points(frame.header, frame.pdu, decoded.conventions)
        points[: len(decoded.line.points)] = decoded.line.points
        if not subtracted(pending.preambles[-1], points):
            return False
        if len(pending.preambles) > 1:
            subtracted(pending.preambles[0], transmitter.lead_points(frame.header, decoded.conventions))
        return True

    def search_again(
        self, gone: PendingFrame, failed: list[PendingFrame], others: list[PendingFrame], waiting: Iterable[Preamble]
    ) -> list[Preamble]:
        """The preambles that are still to be tried, once those where a frame has `gone` have been searched for anew."""
        start, end = max(gone.start - LONGEST_PREAMBLE, self._line.start + 3 * CHIRP), gone.end - GUARD
        older = [*(preamble for one in failed for preamble in one.preambles), *waiting]
        kept = [one for one in older if not start + CHIRP // 2 <= one.position < end]
        standing = [one for one in (*others, *self._finished) if not one.is_subtracted and one not in failed]
        known = kept + [own for one in standing for own in one.preambles]

        def is_new(one: Preamble) -> bool:
            return not any(
                0 < one.position - other.position + CHIRP // 2 < other.phy_type.chirps * CHIRP for other in known
            )

        found = find_all(self._line.read(start, gone.end + LONGEST_PREAMBLE - start), start)
        new = [one for one in found if start <= one.position < end and is_new(one)]
        return sorted(kept + new, key=lambda one: one.position)
