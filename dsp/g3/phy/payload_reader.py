"""Reads the payload that a header announced: plainly, then with other conventions, then coherently."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.g3.conventions import Conventions
from gridsniff.dsp.g3.phy import block, channel, coherent, section
from gridsniff.dsp.g3.phy.header import Header
from gridsniff.dsp.g3.phy.header_reader import HeaderFit, columns, unmasked
from gridsniff.dsp.g3.phy.layout import header_symbols
from gridsniff.dsp.g3.phy.symbols import SYNC_ROWS, TIMES, cut_carriers
from gridsniff.dsp.line.budget import Budget
from gridsniff.dsp.stream import Array, Fields

_PASSES = 6


class Payload(NamedTuple):
    mpdu: bytes
    is_sound: bool  # by Reed-Solomon and the FCS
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

    def read(self, header: Header, fit: HeaderFit, samples: Array, doubt: Array, stages: Fields | None) -> Payload:
        """`samples` start with the preamble."""
        scheme, line, bins = header.scheme, fit.line, columns(fit.carriers)[1]
        last = SYNC_ROWS + header_symbols(fit.carriers) + header.symbols_after
        rows, times = (
            unmasked(cut_carriers(samples, last - header.symbols, last), fit.carriers),
            TIMES[last - header.symbols : last],
        )
        trusted = self._adoption.trusted("payload")[0]
        usual = section.payload_section(header, fit.carriers, trusted.interleaver)

        def followed() -> Array:
            return channel.follow(
                rows, times, bins, line.gain, line.noise, line.rates.copy(), doubt, scheme.bits, usual.carries
            )

        def judged(
            part: section.Section, bits: Array, conventions: Conventions
        ) -> tuple[section.Section, Array, Conventions, bytes, bool]:
            mpdu, accepted = block.recover(bits, scheme.parity, conventions.scramble)
            return part, bits, conventions, mpdu, accepted and self._check(mpdu)

        steady = followed() if header.coherent else channel.steadied(rows, times, bins, line.rates)
        steps, air = channel.soft_steps(
            steady, line.gain if header.coherent else fit.last, line.gain, line.noise, scheme.bits, header.coherent
        )
        best, passes = None, 0
        for conventions in self._candidates(header.symbols):
            part = section.payload_section(header, fit.carriers, conventions.interleaver)
            found = judged(part, part.decide(air), conventions)
            best = found if found[-1] or best is None else best
            if found[-1]:
                break
        assert best
        if not best[-1] and not header.coherent and self._budget.can_afford(header.symbols):
            results = coherent.passes(
                usual, followed(), fit.last_points, line.gain, line.noise, header_symbols(fit.carriers)
            )
            while passes < _PASSES and not best[-1] and self._budget.afford(header.symbols):
                best, passes = judged(usual, next(results), trusted), passes + 1
        part, bits, conventions, mpdu, is_sound = best
        decided, wrong, _ = part.steps(bits, air)
        errors = channel.step_errors(steps, line.gain, decided, part.carries, 1.0 if header.coherent else 0.5)
        if stages is not None:
            stages.update(
                carriers=rows, steps=steps[part.carries], llrs=part.combined(air), bits=bits, symbol_errors=errors
            )
        return Payload(mpdu, is_sound, conventions, errors, wrong, part.places.size, passes)
