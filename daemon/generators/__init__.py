"""Turns the options of `generate` and `transmit` into samples, one function a signal."""

from collections.abc import Callable

from gridsniff.daemon.generators import radio
from gridsniff.daemon.generators.prime import prime
from gridsniff.daemon.generators.recipe import Generated, Recipe

GENERATORS: dict[str, Callable[[Recipe], Generated]] = {
    "prime": prime,
    "isdbt": radio.isdbt,
    "qpsk-image": radio.qpsk_image,
    "bpsk": radio.bpsk_packets,
    "am": radio.am_audio,
    "tone": radio.tone,
    "cosine": radio.cosine,
}
