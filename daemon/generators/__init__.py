"""Turns the options of `generate` and `transmit` into samples, one function a signal."""

from collections.abc import Callable

from gridsniff.daemon.generators import links
from gridsniff.daemon.generators.isdbt import isdbt
from gridsniff.daemon.generators.prime import prime
from gridsniff.daemon.generators.recipe import Generated, Recipe

GENERATORS: dict[str, Callable[[Recipe], Generated]] = {
    "prime": prime,
    "isdbt": isdbt,
    "qpsk-image": links.qpsk_image,
    "bpsk": links.bpsk_packets,
    "am": links.am_audio,
    "tone": links.tone,
    "cosine": links.cosine,
}
