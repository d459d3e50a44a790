"""Tells when a line carries another signal than the one that is listened for."""

from collections.abc import Sequence
from contextlib import suppress

from gridsniff.daemon.signals.options import SignalOptions
from gridsniff.daemon.signals.table import SIGNALS, neighbours
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import SampleBlock


def _holds(name: str, options: SignalOptions, blocks: Sequence[SampleBlock]) -> bool:
    decoder = SIGNALS[name].make_decoder(options)
    with suppress(InputError):  # the rate may be too low for it
        records = [record for block in blocks for record in decoder.feed(block)] + decoder.flush()
        return any(record.kind == SIGNALS[name].product for record in records)
    return False


def other_signal(name: str, options: SignalOptions, blocks: Sequence[SampleBlock]) -> str | None:
    if not neighbours(name) or _holds(name, options, blocks):
        return None
    return next((other for other in neighbours(name) if _holds(other, SIGNALS[other].options(), blocks)), None)
