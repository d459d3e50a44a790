"""Reads the header after a preamble, and finds the tone mask on the way."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.g3.conventions import Conventions
from gridsniff.dsp.g3.phy import channel, coherent, section
from gridsniff.dsp.g3.phy import header as phy_header
from gridsniff.dsp.g3.phy.layout import ALL_CARRIERS, BINS, FEWEST_CARRIERS, NOTCHED, Carriers, header_symbols
from gridsniff.dsp.g3.phy.symbols import SYNC_ROWS, TIMES, cut_carriers
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.stream import Array, Fields

# Five bits of CRC are too few. The best of all headers agrees with noise by about 6.5 deviations.
_LEAST_AGREEMENT = 7.6
_PASSES = 3
_OVER_PREAMBLE = np.float32(0.5**0.5)  # the gain of every later symbol


class HeaderFit(NamedTuple):
    readings: list[tuple[phy_header.Header, Conventions]]  # more than one if the check passes both ways
    carriers: Carriers
    line: channel.Fit
    last: Array  # its last symbol, steadied
    last_points: Array
    errors: Array
    bit_errors: int


@lru_cache(maxsize=32)
def columns(carriers: Carriers) -> tuple[Array, Array]:
    """Their places, and their bins."""
    return np.array(carriers), BINS[list(carriers)]


def unmasked(rows: Array, carriers: Carriers) -> Array:
    return rows if carriers == ALL_CARRIERS else rows.take(columns(carriers)[0], axis=1)


@kernel
def _from_preamble(rows: Array, times: Array, bins: Array, doubt: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The gain, noise and drift that the preamble shows, and by them the header's steps and soft bits."""
    gain, noise, rates = channel.fit(rows[:SYNC_ROWS], times[:SYNC_ROWS], bins, doubt)
    for k in range(len(gain)):
        gain[k] *= _OVER_PREAMBLE
    steps, air = channel.soft_steps(rows[SYNC_ROWS:], gain, gain, noise, 1, False)
    return gain, noise, rates, steps, air


@kernel
def _from_header(
    own: Array, steps: Array, decided: Array, carries: Array, times: Array, bins: Array, doubt: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The same three from its decided steps; then its last symbol steadied, that symbol's points, and the errors."""
    raw, last_points = channel.unmodulated(own, decided)
    gain, noise, rates = channel.fit(raw, times, bins, doubt)
    last = channel.steadied(own[-1:], times[-1:], bins, rates)[0]
    return gain, noise, rates, last, last_points, channel.step_errors(steps[1:], gain, decided[1:], carries[1:], 0.5)


class HeaderReader:
    def __init__(self, adoption: Adoption[Conventions], budget: Budget) -> None:
        self._adoption, self._budget = adoption, budget
        self._carriers = ALL_CARRIERS  # of the last header
        self.doubt = channel.doubts(False)

    def _masks(self, sync: Array) -> Iterator[Carriers]:
        """The mask is not sent. A masked carrier is silent in the preamble, but so may one in a notch be."""
        yield self._carriers
        power = np.abs(sync.mean(axis=0)) ** 2
        heard = (tuple(np.flatnonzero(power > share * np.median(power)).tolist()) for share in (0.2, 0.02))
        others = dict.fromkeys((ALL_CARRIERS, *heard, NOTCHED))
        yield from (one for one in others if one != self._carriers and len(one) >= FEWEST_CARRIERS)

    def read(self, samples: Array, sure: bool, stages: Fields | None) -> HeaderFit | str:
        """`samples` start with the preamble. Only after a `sure` one is the dear detector tried."""
        rows, reason = cut_carriers(samples, 0, SYNC_ROWS + header_symbols(self._carriers)), "header_crc"
        for carriers, dear in self._attempts(rows[:SYNC_ROWS], sure):
            count = SYNC_ROWS + header_symbols(carriers)
            rows = rows if len(rows) >= count else cut_carriers(samples, 0, count)
            result = self._read_as(unmasked(rows[:count], carriers), carriers, dear, stages)
            if isinstance(result, HeaderFit):
                self._carriers = carriers
                return result
            reason = result if result != "header_crc" else reason
        return reason

    def _attempts(self, sync: Array, sure: bool) -> Iterator[tuple[Carriers, bool]]:
        yield from ((carriers, False) for carriers in self._masks(sync))
        if sure and self._budget.afford(_PASSES * header_symbols(self._carriers)):
            yield self._carriers, True

    def _readings(self, bits: Array, carriers: Carriers) -> list[tuple[phy_header.Header, Conventions]] | str:
        trusted = self._adoption.trusted("header")
        first = phy_header.unpack(bits, trusted[0].header_scramble, carriers)
        if isinstance(first, phy_header.Header) and self._adoption.holds("header", trusted[0]):
            return [(first, trusted[0])]
        others = [
            Conventions(value)
            for value in self._adoption.open_values("header_scramble")
            if value != trusted[0].header_scramble
        ]
        read = [(first, trusted[0]), *((phy_header.unpack(bits, one.header_scramble, carriers), one) for one in others)]
        return [(header, one) for header, one in read if isinstance(header, phy_header.Header)] or str(first)

    def _read_as(self, rows: Array, carriers: Carriers, dear: bool, stages: Fields | None) -> HeaderFit | str:
        bins, times, own = columns(carriers)[1], TIMES[SYNC_ROWS : len(rows)], rows[SYNC_ROWS:]
        gain, noise, rates, steps, air = _from_preamble(rows, TIMES, bins, self.doubt)
        part = section.header_section(carriers, self._adoption.trusted("payload")[0].interleaver)
        if dear:
            steady = channel.follow(own, times, bins, gain, noise, rates, self.doubt, 1, part.carries)
            attempts = islice(coherent.passes(part, steady, np.ones_like(gain), gain, noise, 2 * SYNC_ROWS), _PASSES)
        result: HeaderFit | str = "header_crc"
        for bits in attempts if dear else [part.decide(air)]:
            decided, wrong, agreement = part.steps(bits, air)
            readings = self._readings(bits, carriers) if agreement > _LEAST_AGREEMENT else "header_crc"
            if stages is not None and (isinstance(readings, list) or "header_bits" not in stages):
                stages.update(
                    header_steps=steps,
                    header_llrs=part.combined(air),
                    header_bits=bits,
                    header_carriers=rows,
                    bins=bins,
                )
            if isinstance(readings, str):
                result = readings
                continue
            *line, last, last_points, errors = _from_header(own, steps, decided, part.carries, times, bins, self.doubt)
            return HeaderFit(readings, carriers, channel.Fit(*line), last, last_points, errors, wrong)
        return result
