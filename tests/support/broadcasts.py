"""Simulated one-seg broadcasts."""

from itertools import islice

import numpy as np

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.isdbt.decoder import IsdbtDecoder
from gridsniff.dsp.isdbt.layout import RATE_HZ, Geometry, Layer
from gridsniff.dsp.isdbt.transmitter import broadcast, filler_packets

QUICK = (Geometry(1, 8), Layer("qpsk", "2/3", 4))
SENT = b"".join(islice(filler_packets(), 30_000))


def on_air(geometry=QUICK[0], layer=QUICK[1], rate_hz=RATE_HZ, impairments=None, **options):
    return broadcast(filler_packets(), geometry, layer, rate_hz, impairments or Impairments(25), **options)


def samples(seconds, geometry=QUICK[0], layer=QUICK[1], rate_hz=RATE_HZ, impairments=None, **options):
    chunks = on_air(geometry, layer, rate_hz, impairments, **options)
    return np.concatenate([block.samples for block in blocks_until(chunks, seconds, rate_hz)])


def receive(blocks):
    """The stream, the events and the metrics."""
    decoder = IsdbtDecoder()
    records = [record for block in blocks for record in decoder.feed(block)] + decoder.flush()
    stream = b"".join(record.data for record in records if record.kind == "stream")
    return stream, [record.fields for record in records if record.kind == "event"], decoder.take_metrics()


def without_pat(stream):
    packets = np.frombuffer(stream, np.uint8).reshape(-1, 188)
    return packets[(packets[:, 1] & 0x1F | packets[:, 2]) != 0].tobytes()
