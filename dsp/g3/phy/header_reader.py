"""Reads the header after a preamble, and finds the tone mask on the way."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.g3.conventions import Conventions
from gridsniff.dsp.g3.phy import demod, estimation, fec, quality
from gridsniff.dsp.g3.phy import header as phy_header
from gridsniff.dsp.g3.phy.ofdm import SYNC_ROWS, TIMES, cut_carriers
from gridsniff.dsp.g3.phy.params import ALL_CARRIERS, BINS, FEWEST_CARRIERS, NOTCHED, Carriers, header_symbols
from gridsniff.dsp.jit import kernel
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.result import Failure
from gridsniff.dsp.stream import Array, Fields

# Five bits of CRC are too few. The best of all headers agrees with noise by about 6.5 deviations.
_LEAST_AGREEMENT = 7.6
_PASSES = 3
_OVER_PREAMBLE = np.float32(0.5**0.5)  # the gain of every later symbol


class DecodedHeader(NamedTuple):
    readings: list[tuple[phy_header.Header, Conventions]]  # more than one if the check passes both ways
    carriers: Carriers
    line: estimation.ChannelEstimate
    last: Array  # its last symbol, derotated
    last_points: Array
    errors: Array
    bit_errors: int


@lru_cache(maxsize=32)
def columns(carriers: Carriers) -> tuple[Array, Array]:
    """Their columns, and their bins."""
    return np.array(carriers), BINS[list(carriers)]


def unmasked(rows: Array, carriers: Carriers) -> Array:
    return rows if carriers == ALL_CARRIERS else rows.take(columns(carriers)[0], axis=1)


@kernel
def _from_preamble(
    rows: Array, times: Array, bins: Array, prior_variance: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The gain, noise and drift that the preamble shows, and by them the header's differential symbols and LLRs."""
    gain, noise, rates = estimation.estimate(rows[:SYNC_ROWS], times[:SYNC_ROWS], bins, prior_variance)
    for k in range(len(gain)):
        gain[k] *= _OVER_PREAMBLE
    differentials, channel_llrs = demod.detect(rows[SYNC_ROWS:], gain, gain, noise, 1, False)
    return gain, noise, rates, differentials, channel_llrs


@kernel
def _from_header(
    own: Array, differentials: Array, decided: Array, carries: Array, times: Array, bins: Array, prior_variance: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The same three from its decided symbols; then its last symbol derotated, that symbol's points, and the errors."""
    raw, last_points = estimation.unmodulated(own, decided)
    gain, noise, rates = estimation.estimate(raw, times, bins, prior_variance)
    last = estimation.derotated(own[-1:], times[-1:], bins, rates)[0]
    return (
        gain,
        noise,
        rates,
        last,
        last_points,
        quality.symbol_errors(differentials[1:], gain, decided[1:], carries[1:], 0.5),
    )


class HeaderReader:
    def __init__(self, adoption: Adoption[Conventions], budget: Budget) -> None:
        self._adoption, self._budget = adoption, budget
        self._carriers = ALL_CARRIERS  # of the last header
        self.prior_variance = estimation.prior_variances(False)

    def _masks(self, sync: Array) -> Iterator[Carriers]:
        """The mask is not sent. A masked carrier is silent in the preamble, but so may one in a notch be."""
        yield self._carriers
        power = np.abs(sync.mean(axis=0)) ** 2
        received = (tuple(np.flatnonzero(power > share * np.median(power)).tolist()) for share in (0.2, 0.02))
        others = dict.fromkeys((ALL_CARRIERS, *received, NOTCHED))
        yield from (one for one in others if one != self._carriers and len(one) >= FEWEST_CARRIERS)

    def read(self, samples: Array, sure: bool, stages: Fields | None) -> DecodedHeader | Failure:
        """`samples` start with the preamble. Only after a `sure` one is the coherent detector tried."""
        rows, reason = cut_carriers(samples, 0, SYNC_ROWS + header_symbols(self._carriers)), Failure.HEADER_CRC
        for carriers, coherently in self._attempts(rows[:SYNC_ROWS], sure):
            count = SYNC_ROWS + header_symbols(carriers)
            rows = rows if len(rows) >= count else cut_carriers(samples, 0, count)
            result = self._read_as(unmasked(rows[:count], carriers), carriers, coherently, stages)
            if isinstance(result, DecodedHeader):
                self._carriers = carriers
                return result
            reason = result if result != Failure.HEADER_CRC else reason
        return reason

    def _attempts(self, sync: Array, sure: bool) -> Iterator[tuple[Carriers, bool]]:
        yield from ((carriers, False) for carriers in self._masks(sync))
        if sure and self._budget.afford(_PASSES * header_symbols(self._carriers)):
            yield self._carriers, True

    def _readings(self, bits: Array, carriers: Carriers) -> list[tuple[phy_header.Header, Conventions]] | Failure:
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
        passing = [(header, one) for header, one in read if isinstance(header, phy_header.Header)]
        return first if not passing and isinstance(first, Failure) else passing

    def _read_as(
        self, rows: Array, carriers: Carriers, coherently: bool, stages: Fields | None
    ) -> DecodedHeader | Failure:
        bins, times, own = columns(carriers)[1], TIMES[SYNC_ROWS : len(rows)], rows[SYNC_ROWS:]
        gain, noise, rates, differentials, channel_llrs = _from_preamble(rows, TIMES, bins, self.prior_variance)
        chain = fec.header_chain(carriers, self._adoption.trusted("payload")[0].interleaver)
        if coherently:
            derotated = estimation.follow(own, times, bins, gain, noise, rates, self.prior_variance, 1, chain.carries)
            attempts = islice(demod.passes(chain, derotated, np.ones_like(gain), gain, noise, 2 * SYNC_ROWS), _PASSES)
        result: DecodedHeader | Failure = Failure.HEADER_CRC
        for bits in attempts if coherently else [chain.decide(channel_llrs)]:
            decided, wrong, agreement = chain.differentials(bits, channel_llrs)
            readings = self._readings(bits, carriers) if agreement > _LEAST_AGREEMENT else Failure.HEADER_CRC
            if stages is not None and (isinstance(readings, list) or "header_bits" not in stages):
                stages.update(
                    header_differentials=differentials,
                    header_llrs=chain.combined(channel_llrs),
                    header_bits=bits,
                    header_carriers=rows,
                    bins=bins,
                )
            if isinstance(readings, Failure):
                result = readings
                continue
            *line, last, last_points, errors = _from_header(
                own, differentials, decided, chain.carries, times, bins, self.prior_variance
            )
            return DecodedHeader(
                readings, carriers, estimation.ChannelEstimate(*line), last, last_points, errors, wrong
            )
        return result
