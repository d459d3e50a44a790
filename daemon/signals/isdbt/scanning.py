"""Listening to one UHF channel for long enough to name its broadcast."""

from contextlib import closing

from gridsniff.daemon.records.text import figure
from gridsniff.daemon.signals.isdbt.text import tmcc_words
from gridsniff.dsp.isdbt.decoder import IsdbtDecoder
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import printable
from gridsniff.hw.source import Source

_LOOK_S = 0.25


def listen(source: Source, seconds: float) -> Fields | None:
    decoder = IsdbtDecoder()
    with closing(source.blocks()) as blocks:
        for block in blocks:
            decoder.feed(block)
            if block.offset_s > seconds or decoder.has_names or (block.offset_s > _LOOK_S and not decoder.has_signal):
                break
    metrics = decoder.take_metrics()
    return metrics if metrics["locked"] else None


def row_words(row: Fields) -> str:
    names = ", ".join(service["name"] for service in row["services"])
    place = f"{row['uhf_channel']:>3} {row['frequency_hz'] / 1e6:.3f} MHz"
    return printable(f"{place}  MER {figure(row['mer_db']):>4} dB  {names or '-'}  ({tmcc_words(row['tmcc'])})")
