"""Reads a run of clear type A frames in one call. In a short frame, Python's share would be several times the arithmetic.

A frame is clear if the cheap detector reads it, nothing hints at another frame under it, and its own check passes, or cannot be
made while the margin is wide. The steps and the results are those of the header and payload readers, which get all other frames.
"""

import math
from bisect import bisect
from collections import deque
from functools import lru_cache
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.blocks.tape import Tape
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.jit.lanes import LANES, filled, load, power, total
from gridsniff.dsp.line.carriers import SHAPE_PARTS
from gridsniff.dsp.prime.conventions import USUAL, Conventions
from gridsniff.dsp.prime.phy import section, transmitter
from gridsniff.dsp.prime.phy.channel import BASIS
from gridsniff.dsp.prime.phy.differential import header_steps, payload_steps
from gridsniff.dsp.prime.phy.header import bit_count, check_terms
from gridsniff.dsp.prime.phy.header_fit import fit_gain, refit
from gridsniff.dsp.prime.phy.header_reader import DOUBTFUL_SNR
from gridsniff.dsp.prime.phy.layout import (
    CHIRP,
    GUARD,
    HEADER_PDU_BYTES,
    HEADER_SYMBOLS,
    MAX_SYMBOLS,
    SCHEMES,
    STEPS,
    SYMBOL,
    TYPE_A,
)
from gridsniff.dsp.prime.phy.payload_reader import SAFE_MARGIN, Check, Frame
from gridsniff.dsp.prime.phy.preamble import Preamble
from gridsniff.dsp.prime.phy.quality import measure_symbols
from gridsniff.dsp.prime.phy.section import points_of, read_bits
from gridsniff.dsp.prime.phy.symbols import carriers_of
from gridsniff.dsp.stream import Array

_EARNED_BY = 4  # frames, for each that is read ahead
_MOST_CREDIT = 64 * _EARNED_BY
_SHORTEST, _FIRST_WINDOW = TYPE_A.length(1), CHIRP + GUARD // 2
_HEADER_BITS, _PDU_FROM_BIT = bit_count(TYPE_A), 14
_MOST_BYTES_A_SYMBOL = 3 * STEPS // 8
# Why a frame was not read. In vain: only its payload showed that it is not clear. Overlaid: a chirp lies in it.
_UNCLEAR, _IN_VAIN, _UNFINISHED, _OVERLAID = range(4)
_WORTH_LOADING = 500  # frames; a short capture is read in steps sooner than the kernel is loaded, let alone compiled
# A row of figures: the five of `quality.published`, the worst symbol's error over what the scheme bears,
# and the shape of the channel. A row of counts: protocol, symbols, samples, and where the PDU ends.
PUBLISHED, _WORST, PARTS = slice(0, 5), 5, 6
_IN_UNITS = np.array([10, 10, 10, 1e6, 10, 1] + [1] * SHAPE_PARTS)
_COUNTS = 4


class ClearRun(NamedTuple):
    """Each list has an entry for every frame."""

    conventions: Conventions
    positions: list[float]
    protocols: list[int]
    symbols: list[int]
    lengths: list[int]
    pdus: list[bytes]
    proofs: list[bool | None]
    figures: list[list[float]]

    @property
    def position(self) -> float:
        return self.positions[0]

    def part(self, frames: slice) -> "ClearRun":
        columns: list[Any] = [column[frames] for column in self[1:]]
        return ClearRun(self.conventions, *columns)

    def cut_at(self, position: float) -> list["ClearRun"]:
        count = bisect(self.positions, position)
        return [part for part in (self.part(slice(count)), self.part(slice(count, None))) if part.pdus]


@kernel
def _number(bits: Array, first: int, count: int) -> int:
    value = 0
    for n in range(first, first + count):
        value = value << 1 | bits[np.uint64(n)]
    return value


@kernel
def _passes(head: Array, terms: Array) -> bool:
    syndrome = terms[len(terms) - 1]
    for n in range(len(terms) - 1):
        syndrome ^= terms[n] * head[n]
    return not syndrome


@kernel
def _runs_on(line: Array, end: int, limit: float) -> bool:
    """Whether the power is over `limit` in both halves of a chirp's length after a frame."""
    least = np.inf
    for start in range(end + GUARD, end + GUARD + CHIRP, CHIRP // 2):
        sums = filled(0.0)
        for n in range(start, start + CHIRP // 2, LANES):
            sums += power(load(line, n))
        least = min(least, total(sums) / (CHIRP // 2))
    return least > limit


@kernel
def _tenths(ratio: float) -> float:
    return float(math.floor(100 * math.log10(ratio) + 0.5))


@kernel
def _published(snr: float, mer: float, level: float, ber: float, has_code: bool, needed: float) -> Any:
    """The twin of `quality.published`, times _IN_UNITS: a kernel's division is not exact."""
    usable = snr if has_code else min(snr, mer)
    return _tenths(snr), _tenths(mer), _tenths(level), float(math.floor(ber * 1e6 + 0.5)), _tenths(usable / needed)


@kernel
def _shape(gain: Array, figures: Array, frame: int) -> None:
    """The twin of `channel_shape`."""
    mean = 1e-30
    for part in range(SHAPE_PARTS):
        figures[frame, PARTS + part] = own = total(power(load(gain, part * LANES)))
        mean += own / SHAPE_PARTS
    for part in range(PARTS, PARTS + SHAPE_PARTS):
        figures[frame, part] = 10 * math.log10((figures[frame, part] + 1e-30) / mean)


@kernel
def _pack(head: Array, bits: Array, pdu: Array) -> None:
    for byte in range(len(pdu)):
        later = byte - HEADER_PDU_BYTES
        pdu[byte] = _number(head, _PDU_FROM_BIT + 8 * byte, 8) if later < 0 else _number(bits, 8 * later, 8)
    pdu[0] &= 63  # two bits that are not sent


@kernel
def _read(
    line: Array, starts: Array, limits: Any, restart: Array, shape: Array, tables: Any, results: Any
) -> tuple[int, int]:
    """Fills a row of counts, a row of figures and a PDU for each clear frame. Returns how many, and why the next was not read.

    `starts` holds each preamble's position and centroid, and at last the position of the one that follows.
    """
    (searched_to, limit), (schemes, needed, places, scrambler, terms, pilots, basis) = limits, tables
    (counts, figures, pdus), undecided, header, pdu_end = results, np.empty(0, np.uint8), slice(0, schemes[0, 2]), 0
    for frame in range(len(figures)):
        position, start, following = starts[2 * frame], starts[2 * frame + 1] + _FIRST_WINDOW, starts[2 * frame + 2]

        # The header's bits, and what they announce.
        samples = line[start : start + HEADER_SYMBOLS * SYMBOL]
        carriers = carriers_of(samples, SYMBOL, restart, 0.0)
        air = header_steps(carriers, shape)[1]
        head, steps, head_wrong = read_bits(
            air, undecided, places[header], scrambler[header], 1, True, _HEADER_BITS, HEADER_SYMBOLS, 1
        )
        protocol, symbols, pad_bytes = _number(head, 0, 4), _number(head, 4, 6), _number(head, 10, 6)
        width, has_code, first = schemes[protocol, 0], schemes[protocol, 1], schemes[protocol, 2]
        size, length = symbols * STEPS * width, (HEADER_SYMBOLS + symbols) * SYMBOL
        used, end = (size >> has_code) - 8 * pad_bytes, position + CHIRP + length
        if not _passes(head, terms) or used <= 8:
            return frame, _UNCLEAR
        if end > searched_to:
            return frame, _UNFINISHED
        if following < end - 2 * GUARD:
            return frame, _OVERLAID
        if following >= end + 2 * CHIRP and _runs_on(line, end, limit):
            return frame, _UNCLEAR

        # The line, from the header's points.
        points = points_of(steps, pilots)
        fitted = fit_gain(carriers, points, basis)
        turn, (gain, noise, _, _, errors, header_snr) = refit(samples, restart, points, basis, fitted)
        if min(fitted[5], header_snr) < DOUBTFUL_SNR:
            return frame, _UNCLEAR

        # The payload.
        carriers = carriers_of(line[start : start + length], SYMBOL, restart, turn)[HEADER_SYMBOLS:]
        (heard, air), own = payload_steps(carriers, gain, gain, shape, width), slice(first, first + size)
        bits, steps, wrong = read_bits(
            air, undecided, places[own], scrambler[own], 1, has_code > 0, used, symbols, width
        )
        snr, mer, level, disturbance, errors = measure_symbols(gain, noise, errors, carriers, heard, steps)
        if disturbance > limit or not 0 < min(snr, mer) * level < np.inf:
            return frame, _IN_VAIN

        pdu_start, pdu_end = pdu_end, pdu_end + HEADER_PDU_BYTES + used // 8 - has_code
        _pack(head, bits, pdus[pdu_start:pdu_end])
        ber = (head_wrong + wrong) / (header.stop + size * has_code)
        counts[frame, 0], counts[frame, 1] = protocol, symbols
        counts[frame, 2], counts[frame, 3] = CHIRP + length, pdu_end
        figures[frame, _WORST] = 0
        for symbol in range(HEADER_SYMBOLS, len(errors)):
            figures[frame, _WORST] = max(figures[frame, _WORST], errors[symbol] * needed[protocol])
        for n, figure in enumerate(_published(snr, mer, level, ber, has_code > 0, needed[protocol])):
            figures[frame, n] = figure
        _shape(gain, figures, frame)
    return len(figures), _UNCLEAR


@lru_cache(maxsize=4)
def _tables(conventions: Conventions) -> tuple[Array, ...]:
    """The header's places and scrambler, and each scheme's after them. `schemes` has, by protocol: bits, code, first place."""
    header, schemes = section.header_section(conventions, TYPE_A), np.zeros((16, 3), np.int64)
    places, scramblers, needed = [header.places], [header.scrambler], np.ones(len(schemes))
    for scheme in SCHEMES.values():
        schemes[scheme.protocol] = scheme.bits, scheme.coded, sum(map(len, places))
        needed[scheme.protocol] = scheme.textbook_snr
        own_places, own_scrambler = section.longest_payload(scheme.name, TYPE_A, conventions)
        places.append(own_places[0])
        scramblers.append(own_scrambler[0])
    pilots = section.pilot_phases(conventions.pilot_pn, TYPE_A)[0]
    return schemes, needed, np.concatenate(places), np.concatenate(scramblers), check_terms(conventions), pilots, BASIS


def _room(frames: int, samples: int) -> tuple[Array, Array, Array]:
    pdus = np.empty((samples // SYMBOL + frames) * _MOST_BYTES_A_SYMBOL, np.uint8)
    return np.empty((frames, _COUNTS), np.int64), np.empty((frames, len(_IN_UNITS))), pdus


def _is_loaded() -> bool:
    return bool(getattr(_read, "overloads", True))


def load_now() -> None:
    """For a process that will read many frames, or may not wait later."""
    samples, shape = np.zeros(1, np.complex64), np.zeros(1, np.float32)
    _read(samples, np.zeros(1, np.int64), (0, 0.0), samples.reshape(1, 1), shape, _tables(USUAL), _room(0, 0))


class ClearReader:
    """Its work on the frames after one that fails its check is lost, so it reads ahead only as far as the line has earned."""

    def __init__(self, adoption: Adoption[Conventions], channel_number: int) -> None:
        self._adoption = adoption
        self._restart = transmitter.symbol_turns(HEADER_SYMBOLS + MAX_SYMBOLS, channel_number).conj().reshape(-1, 1)
        self._credit = _MOST_CREDIT // 4  # in frames
        self._read_in_steps = 0
        self._stopped_at: Preamble | None = None
        self._overlay: Preamble | None = None
        self._awaited_to: int | None = None

    def note(self, frame: Frame) -> None:
        """One that the other readers read."""
        self._read_in_steps += 1
        if frame.passes or frame.verdict is False:
            self._credit //= 2
        elif frame.verdict:
            self._credit = min(self._credit + 1, _MOST_CREDIT)

    def awaits(self, preamble: Preamble, searched_to: int) -> bool:
        """Whether this frame seemed clear, and its end is still to come."""
        return preamble is self._stopped_at and searched_to == self._awaited_to

    def is_overlaid(self, waiting: deque[Preamble]) -> bool:
        """Whether the first frame was left only for the second preamble, which lies in it."""
        return len(waiting) > 1 and waiting[0] is self._stopped_at and waiting[1] is self._overlay

    def try_again(self) -> None:
        self._stopped_at = None

    def _starts(self, waiting: deque[Preamble], sweep: str, searched_to: int) -> list[int]:
        """Two places for each preamble that is worth a try, and then the place of the next."""
        starts, last = list[int](), searched_to - _SHORTEST
        for one in islice(waiting, self._credit // _EARNED_BY):
            if one.form is not TYPE_A or one.sweep != sweep or one.position > last:
                break
            starts += one.position, round(one.centroid)
        return [*starts, waiting[count].position if (count := len(starts) // 2) < len(waiting) else 1 << 62]

    def read(
        self, line: Tape, waiting: deque[Preamble], searched_to: int, limit: float, shape: Array, check: Check
    ) -> ClearRun | None:
        """From the first waiting preamble on. `limit` is the power that hints at another frame.

        The line must run on for two chirps' length after `searched_to`.
        """
        if waiting[0] is self._stopped_at and self._awaited_to in (None, searched_to):
            return None
        conventions = self._adoption.only("A") if _is_loaded() or self._read_in_steps >= _WORTH_LOADING else None
        if conventions is None or len(starts := self._starts(waiting, conventions.chirp, searched_to)) == 1:
            return None
        counts, figures, pdus = results = _room(len(starts) // 2, len(line.data))
        places, limits = np.array(starts) - line.start, (searched_to - line.start, limit)
        count, why = _read(line.data, places, limits, self._restart, shape, _tables(conventions), results)
        protocols, symbols, lengths, ends = counts[:count].T.tolist()
        joined, rows = pdus[: ends[-1] if count else 0].tobytes(), (figures[:count] / _IN_UNITS).tolist()
        each = [joined[start:end] for start, end in pairwise([0, *ends])]
        positions, proofs = [one.centroid for one in islice(waiting, count)], list(map(check, each))
        run = ClearRun(conventions, positions, protocols, symbols, lengths, each, proofs, rows)
        for frame, proof in enumerate(() if all(proofs) else proofs):
            if not proof and (proof is False or rows[frame][_WORST] * SAFE_MARGIN > 1):
                run, count, why = run.part(slice(frame)), frame, _IN_VAIN
                break
        self._credit = min(self._credit + count, _MOST_CREDIT) >> (why == _IN_VAIN)
        self._stopped_at = waiting[count] if count < len(figures) else None
        self._overlay = waiting[count + 1] if why == _OVERLAID else None
        self._awaited_to = searched_to if why == _UNFINISHED else None
        return run if count else None
