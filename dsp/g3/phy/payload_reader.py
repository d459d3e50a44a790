"""Reads the payload that a header announced: differentially, then with other conventions, then coherently."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.g3.conventions import Conventions
from gridsniff.dsp.g3.phy import demod, estimation, fec, quality
from gridsniff.dsp.g3.phy.header import Header
from gridsniff.dsp.g3.phy.header_reader import DecodedHeader, columns, unmasked
from gridsniff.dsp.g3.phy.ofdm import SYNC_ROWS, TIMES, cut_carriers
from gridsniff.dsp.g3.phy.params import header_symbols
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.line.carriers import is_silent
from gridsniff.dsp.line.result import Failure
from gridsniff.dsp.stream import Array, Fields

_PASSES = 6


class Payload(NamedTuple):
    mpdu: bytes
    crc_ok: bool  # by Reed-Solomon and the FCS
    conventions: Conventions
    errors: Array  # of each symbol
    bit_errors: int
    bit_count: int
    passes: int


class PayloadReader:
    def __init__(
        self, adoption: Adoption[Conventions], budget: Budget, searches: Budget, check: Callable[[bytes], bool]
    ) -> None:
        self._adoption, self._budget, self._searches, self._check = adoption, budget, searches, check

    def _candidates(self, symbols: int) -> Iterator[Conventions]:
        yield from (trusted := self._adoption.trusted("payload"))
        if self._searches.afford(symbols):
            values = product(self._adoption.open_values("interleaver"), self._adoption.open_values("scramble"))
            yield from (one for one in (Conventions("on", *pair) for pair in values) if one not in trusted)

    def read(
        self, header: Header, decoded: DecodedHeader, samples: Array, prior_variance: Array, stages: Fields | None
    ) -> Payload | Failure:
        """`samples` start with the preamble."""
        scheme, line, bins = header.scheme, decoded.line, columns(decoded.carriers)[1]
        last = SYNC_ROWS + header_symbols(decoded.carriers) + header.symbols_after
        rows, times = (
            unmasked(cut_carriers(samples, last - header.symbols, last), decoded.carriers),
            TIMES[last - header.symbols : last],
        )
        if is_silent(rows, line.gain):
            return Failure.NO_PAYLOAD
        trusted = self._adoption.trusted("payload")[0]
        usual = fec.payload_chain(header, decoded.carriers, trusted.interleaver)

        def followed() -> Array:
            return estimation.follow(
                rows, times, bins, line.gain, line.noise, line.rates.copy(), prior_variance, scheme.bits, usual.carries
            )

        def judged(
            chain: fec.CodingChain, bits: Array, conventions: Conventions
        ) -> tuple[fec.CodingChain, Array, Conventions, bytes, bool]:
            mpdu, accepted = fec.recover(bits, scheme.parity, conventions.scramble)
            return chain, bits, conventions, mpdu, accepted and self._check(mpdu)

        derotated = followed() if header.coherent else estimation.derotated(rows, times, bins, line.rates)
        differentials, channel_llrs = demod.detect(
            derotated,
            line.gain if header.coherent else decoded.last,
            line.gain,
            line.noise,
            scheme.bits,
            header.coherent,
        )
        best, passes = None, 0
        for conventions in self._candidates(header.symbols):
            chain = fec.payload_chain(header, decoded.carriers, conventions.interleaver)
            found = judged(chain, chain.decide(channel_llrs), conventions)
            best = found if found[-1] or best is None else best
            if found[-1]:
                break
        assert best
        if not best[-1] and not header.coherent and self._budget.can_afford(header.symbols):
            results = demod.passes(
                usual, followed(), decoded.last_points, line.gain, line.noise, header_symbols(decoded.carriers)
            )
            while passes < _PASSES and not best[-1] and self._budget.afford(header.symbols):
                best, passes = judged(usual, next(results), trusted), passes + 1
        chain, bits, conventions, mpdu, crc_ok = best
        decided, wrong, _ = chain.differentials(bits, channel_llrs)
        errors = quality.symbol_errors(
            differentials, line.gain, decided, chain.carries, 1.0 if header.coherent else 0.5
        )
        if stages is not None:
            stages.update(
                carriers=rows,
                differentials=differentials[chain.carries],
                llrs=chain.combined(channel_llrs),
                bits=bits,
                symbol_errors=errors,
            )
        return Payload(mpdu, crc_ok, conventions, errors, wrong, chain.permutation.size, passes)
