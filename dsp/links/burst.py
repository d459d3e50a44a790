"""The receiver that the PSK links share: search for a burst, follow it, and hand its symbols to the link's format."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from gridsniff.dsp.blocks import loops, preamble_search
from gridsniff.dsp.blocks.buffer import SampleBuffer
from gridsniff.dsp.blocks.dc import less_mean
from gridsniff.dsp.blocks.mixer import Mixer
from gridsniff.dsp.blocks.pulses import pulse_taps
from gridsniff.dsp.blocks.slicer import SlicedDecoder
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Array, Fields, Record, SampleBlock, Tap
from gridsniff.dsp.units import decibels

ROLLOFF = 0.35
_SEARCH_SYMBOLS = 2048
_LEAST_FIT, _SURE_FIT = 0.55, 0.7
_LOSS_GROUPS = 8  # so many bad groups in a row end a burst
_LOOK_AHEAD = (_LOSS_GROUPS + 4) * loops.GROUP  # symbols past a burst's end, to see a loss that began before it
_TAPPED_SYMBOLS = 1 << 15
# The largest that any run of symbols can make the waveform at 8 samples each, against its RMS.
PEAK = float(np.abs(np.pad(pulse_taps(8, ROLLOFF), (0, 7))).reshape(-1, 8).sum(axis=0).max())


@dataclass(frozen=True)
class Guess:
    samples_per_symbol: float
    cycles: float = 0.0
    conjugated: bool = False


@dataclass(eq=False)
class Track:
    """One burst as it is being followed."""

    guess: Guess
    burst: preamble_search.Burst
    origin: int  # the buffer's position at which `burst` was measured
    mixer: Mixer
    follower: loops.Loops
    mixed: SampleBuffer = field(default_factory=SampleBuffer)
    wanted: int = 0  # symbols in all, as far as the format knows yet
    count: int = 0
    error_sum: float = 0.0
    turn_sum: float = 0.0
    end: float = 0.0  # the position after the last symbol taken
    stages: Fields | None = None


class BurstDecoder(SlicedDecoder):
    known: Array  # the symbols that open a burst
    quadrature: bool
    widest_symbol: float  # in samples
    train_gap = 0  # in symbols: the most between the bursts of a train, and too short to hold a burst

    def __init__(self, tap: Tap | None) -> None:
        super().__init__(0.05)
        self._tap = tap
        self._failures: Counter[str] = Counter()
        self._track: Track | None = None

    @abstractmethod
    def _guesses(self, window: Array) -> Iterable[Guess]: ...

    @abstractmethod
    def _open(self) -> int:
        """A burst begins. Returns how many symbols to read, the known ones included."""

    @abstractmethod
    def _take(self, symbols: Array, track: Track) -> None:
        """The next symbols. May change `track.wanted`; lowering it below `track.count` ends the burst there."""

    @abstractmethod
    def _close(self, track: Track, offset_s: float, quality: Fields) -> Record | str:
        """The result, or why there is none."""

    def _begin(self, first: SampleBlock) -> None:
        if not first.is_complex:
            raise InputError("this link needs complex samples, and these are real; check --format")
        self._rate_hz, self._start_s, self._level_unit = first.rate_hz, first.offset_s, "dB" + first.unit
        self._margin = round(16 * self.widest_symbol)
        self._buffer, self._searched = SampleBuffer(lead_in=self._margin), -self._margin
        self._found: list[Track] = []
        self._train: Guess | None = None
        self._free_from = -float("inf")  # bursts that start before this have been dealt with
        self._offset, self._heard = 0j, 0

    def _process(self, samples: Array) -> list[Record]:
        self._heard = min(self._heard + len(samples), 1 << 21)
        self._offset = less_mean(samples, self._offset, len(samples) / self._heard, self._buffer.spare(len(samples)))
        self._buffer.claim(len(samples))
        return self._run(None)

    def _finish(self) -> list[Record]:
        end = self._buffer.end
        self._buffer.append(np.zeros(round((loops.GROUP + 16) * self.widest_symbol), np.complex64))
        return self._run(end)

    def _run(self, end: int | None) -> list[Record]:
        records: list[Record] = []
        while track := self._track or self._search(end is not None):
            self._track = track
            if self._follow(track, end) and end is None:
                self._buffer.drop_before(
                    int(track.end)
                    - round((len(self.known) + _LOSS_GROUPS * loops.GROUP) * self.widest_symbol)
                    - 4 * self._margin
                )
                return records
            self._track = None
            records += self._result(track)
            self._train = track.guess if self.train_gap and records[-1].kind != "failure" else None
        self._buffer.drop_before(self._searched)
        return records

    def _next_in_train(self, guess: Guess) -> list[Track]:
        """A short look where a sender's next burst would be, which saves a whole search when it is there."""
        gap = self.train_gap * guess.samples_per_symbol
        window = self._buffer.read(
            self._searched, round(gap + len(self.known) * guess.samples_per_symbol) + 3 * self._margin
        )
        return [
            track
            for track in self._bursts(window, guess, False)
            if track.burst.fit > _SURE_FIT and self._free_from < track.end < self._free_from + gap
        ]

    def _search(self, last: bool) -> Track | None:
        size = round(_SEARCH_SYMBOLS * self.widest_symbol)
        overlap = round(2 * len(self.known) * self.widest_symbol) + 3 * self._margin
        while not self._found and self._buffer.end - self._searched >= (2 * self._margin if last else size):
            train, self._train = self._train, None
            if train and (found := self._next_in_train(train)):
                self._found = found
                break
            window = self._buffer.read(self._searched, size)
            found = [
                track for guess in self._guesses(window) for track in self._bursts(window, guess, len(window) == size)
            ]
            self._found = sorted((track for track in found if track.end > self._free_from), key=lambda track: track.end)
            self._searched += size - overlap
        if not self._found:
            return None
        rivals = [
            track
            for track in self._found
            if track.end < self._found[0].end + len(self.known) * track.guess.samples_per_symbol
        ]
        track = max(rivals, key=lambda rival: rival.burst.fit)
        self._found.remove(track)
        track.wanted = self._open()
        return track

    def _bursts(self, window: Array, guess: Guess, more_follows: bool) -> Iterator[Track]:
        samples, period = window.conj() if guess.conjugated else window, guess.samples_per_symbol
        positions, scores = preamble_search.search(
            Mixer(-guess.cycles, 1.0).process(samples), period, ROLLOFF, self.known
        )
        for peak in preamble_search.peaks(scores, len(self.known)):
            if more_follows and positions[peak] > positions[-1] - len(self.known) * period:
                return  # the next window will see its neighbours too
            start = max(0, int(positions[peak]) - self._margin)
            near = samples[start : start + round(len(self.known) * period) + 2 * self._margin]
            cycles = guess.cycles + float(np.angle(scores[peak])) / (2 * np.pi * period)
            burst = preamble_search.refine(near, period, ROLLOFF, self.known, positions.item(peak) - start, cycles)
            if burst and burst.fit > _LEAST_FIT:
                follower = loops.Loops(period, ROLLOFF, self.quadrature, burst.position, burst.gain)
                track = Track(guess, burst, self._searched + start, Mixer(-burst.cycles, 1.0), follower)
                track.end = track.origin + burst.position
                if self._tap:
                    track.stages = {"correlation": np.abs(scores), "correlation_at": positions - positions[peak]}
                    track.stages |= {"symbols": [], "history": []}
                yield track

    def _follow(self, track: Track, end: int | None) -> bool:
        """True if the burst goes on."""
        fresh = self._buffer.read(track.origin + track.mixed.end, 1 << 30)
        piece = round(512 * track.guess.samples_per_symbol)
        while len(fresh):
            # In growing pieces, since a short burst needs little of what is waiting.
            size = min(piece, round((track.wanted - track.count + _LOOK_AHEAD) * track.guess.samples_per_symbol))
            samples, fresh, piece = fresh[:size], fresh[size:], 4 * piece
            if track.stages is not None and "samples" not in track.stages:
                track.stages["samples"] = samples.conj() if track.guess.conjugated else samples
            track.mixer.process(samples.conj() if track.guess.conjugated else samples, track.mixed.spare(len(samples)))
            track.mixed.claim(len(samples))
            symbols, history = track.follower.process(track.mixed.data, track.mixed.start)
            track.mixed.drop_before(track.follower.needs_from)
            if len(history) and not self._deliver(track, symbols, history, end):
                return False
        return True

    def _deliver(self, track: Track, symbols: Array, history: Array, end: int | None) -> bool:
        period, before = track.guess.samples_per_symbol, track.count
        usual = track.error_sum / before if before else 1 / track.burst.fit - 1
        bad = history[:, loops.ERROR] > min(max(0.12, 2.5 * usual), 0.55 + usual)
        lost = bad.tobytes().find(b"\1" * _LOSS_GROUPS)
        # The loss is somewhere about the first bad group; a burst that is due to end there gets the benefit of the doubt.
        usable, doubt = ((lost + 1) * loops.GROUP, 2 * loops.GROUP) if lost >= 0 else (len(symbols), 0)
        if end is not None:
            usable = max(
                0, min(usable, len(symbols) - int((track.origin + history[-1, loops.POSITION] - end) / period))
            )
        while (
            room := (track.wanted if track.wanted <= before + usable else before + usable - doubt) - track.count
        ) > 0:
            track.count += room
            self._take(symbols[track.count - room - before : track.count - before], track)
        track.count = min(track.count, track.wanted)
        taken = track.count - before
        groups = history[: max(1, taken // loops.GROUP)]
        track.error_sum += float(groups[:, loops.ERROR].sum()) / len(groups) * max(0, taken)
        track.turn_sum += float(groups[:, loops.TURN].sum()) / len(groups) * max(0, taken)
        track.end = track.origin + groups.item(-1, loops.POSITION) + (taken - len(groups) * loops.GROUP) * period
        if track.stages is not None and before < _TAPPED_SYMBOLS:
            track.stages["symbols"].append(symbols[: max(0, taken)])
            track.stages["history"].append(groups)
        return track.count < track.wanted and usable == len(symbols) and not doubt

    def _result(self, track: Track) -> list[Record]:
        start, period, count = track.origin + track.burst.position, track.guess.samples_per_symbol, max(1, track.count)
        cycles = track.burst.cycles + track.turn_sum / count / (2 * np.pi * period)
        quality = {
            "mer_db": decibels(count / track.error_sum) if track.error_sum else None,
            "level_db": decibels(abs(track.burst.gain) ** 2),
            "level_unit": self._level_unit,
            "freq_offset_hz": round(float(cycles) * self._rate_hz, 1),
            "clock_ppm": round(float((track.end - start) / (count * period) - 1) * 1e6, 1) if count > 4000 else None,
        }
        offset_s = self._start_s + max(0.0, float(start)) / self._rate_hz
        result = self._close(track, offset_s, quality)
        self._free_from = max(track.end - 2 * period, start + len(self.known) * period)
        self._found = [
            other for other in self._found if other.end > self._free_from and other.origin >= self._buffer.start
        ]
        self._searched = max(self._searched, int(self._free_from) - self._margin, self._buffer.start)
        if self._tap and track.stages is not None:
            self._tap(
                "burst",
                track.stages | {"offset_s": offset_s, "track": track, "result": result, "rate_hz": self._rate_hz},
            )
        if isinstance(result, str):
            self._failures[result] += 1
            return [Record("failure", offset_s, {"reason": result})]
        return [result]

    def _take_failures(self) -> dict[str, int]:
        failures, self._failures = self._failures, Counter()
        return dict(failures)
