"""The options that describe a synthetic signal."""

import math
import re
from collections.abc import Callable
from typing import Any

import click

from gridsniff.daemon.cli.common import DECIBELS, PATH, SECONDS, number_type
from gridsniff.daemon.cli.flags import SignalFlags, with_options
from gridsniff.daemon.signals import generators
from gridsniff.daemon.signals.recipe import Recipe
from gridsniff.daemon.signals.table import DEFAULT_SIGNAL
from gridsniff.dsp.blocks.impairments import Impairments, NoiseSource
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.sim.noise import USUAL_DB
from gridsniff.dsp.units import parse_hz

_SNR_UNDER_NOISE_DB = 30.0  # a source is counted from the floor, so there must be one
_FLAGS = SignalFlags("GENERATE")
_OPTIONS = (
    click.option(
        "--signal", type=click.Choice(generators.NAMES), default=DEFAULT_SIGNAL, show_default=True, help="What to make."
    ),
    click.option(
        "--input", "input_path", type=PATH, help="What to send: an image, a WAV file, a transport stream or any bytes."
    ),
    click.option("--seconds", type=SECONDS, help="How long the signal lasts."),
    click.option("--frames", "count", type=click.IntRange(0, 10_000_000), help="How many frames or packets."),
    click.option("--length", type=click.IntRange(1, 65535), help="Bytes in each random frame or packet."),
    click.option("--text", "texts", multiple=True, help="Send this text."),
    click.option("--hex", "hexes", multiple=True, help="Send these bytes, as a whole frame or packet."),
    *_FLAGS.options,
    click.option("--snr", type=DECIBELS, help="Add white noise: signal over noise in the signal's band."),
    click.option("--echo", "echoes", multiple=True, metavar="MICROSECONDS:DB", help="Add an echo, like 40:-6."),
    click.option("--tone", "tones", multiple=True, metavar="HZ:DB", help="Add a tone, like 63k:-10."),
    click.option("--impulses", type=DECIBELS, help="Add an impulse every 10 ms, this far above the signal."),
    click.option(
        "--noise",
        "noises",
        multiple=True,
        metavar="KIND[:DB][@FROM[-TO]]",
        help=f"Add a power line's noise, in dB over the floor and between these seconds: {', '.join(USUAL_DB)}.",
    ),
    click.option(
        "--mains", type=number_type("hz", float, 45, 65), default=50, help="The mains' frequency. [default: 50]"
    ),
    click.option(
        "--mains-drift", type=number_type("hz", float, 0, 1), default=0, help="It wanders this far either way."
    ),
    click.option("--ppm", type=number_type("ppm", float, -1000, 1000), default=0, help="The sample clock's error."),
    click.option("--offset", type=number_type("hz", parse_hz, -1e7, 1e7), default=0, help="The carrier's error."),
    click.option("--seed", type=click.IntRange(0), default=0, help="The same seed gives the same samples."),
)


def recipe_options(command: Callable[..., None]) -> Callable[..., None]:
    return with_options(_OPTIONS, command)


def _pairs(texts: tuple[str, ...], example: str, scale: float, highest: float) -> tuple[tuple[float, float], ...]:
    try:
        pairs = tuple((parse_hz(first) * scale, float(second)) for first, second in (text.split(":") for text in texts))
        if all(min(0, -highest) <= first <= abs(highest) and abs(level) <= 200 for first, level in pairs):
            return pairs
    except ValueError:
        pass
    raise InputError(f"write it like {example}")


def _noise_source(given: str) -> NoiseSource:
    found = re.fullmatch(r"(\w+)(?::(-?\d{1,2}(?:\.\d*)?))?(?:@(\d+\.?\d*)(?:-(\d+\.?\d*))?)?", given)
    if not found or found[1] not in USUAL_DB:
        raise InputError(
            f"write it like --noise swept, --noise swept:24 or --noise swept@30; the kinds are {', '.join(USUAL_DB)}"
        )
    return NoiseSource(
        found[1], float(found[2]) if found[2] else None, float(found[3] or 0), float(found[4] or math.inf)
    )


def take_recipe(given: dict[str, Any], rate_hz: float | None, center_hz: float | None) -> Recipe:
    """Removes the recipe's options from `given`."""
    sources = tuple(map(_noise_source, given.pop("noises")))
    if (snr_db := given.pop("snr")) is None and sources:
        snr_db = _SNR_UNDER_NOISE_DB
    impairments = Impairments(
        math.inf if snr_db is None else snr_db,
        _pairs(given.pop("echoes"), "--echo 40:-6, with a delay of up to 10000 microseconds", 1e-6, -0.01),
        _pairs(given.pop("tones"), "--tone 63k:-10", 1.0, 1e11),
        given.pop("impulses"),
        given.pop("ppm"),
        given.pop("offset"),
        given.pop("mains"),
        sources=sources,
        mains_drift_hz=given.pop("mains_drift"),
    )
    texts, hexes = given.pop("texts"), given.pop("hexes")
    if texts and hexes:
        raise InputError("give --text or --hex, not both")
    try:
        payloads = tuple(text.encode(errors="surrogateescape") for text in texts) or tuple(map(bytes.fromhex, hexes))
    except ValueError:
        raise InputError("--hex takes pairs of hex digits, like 0040600607a3bf") from None
    plain = {name: given.pop(name) for name in ("seed", "seconds", "count", "length", "input_path")}
    return Recipe(
        impairments,
        rate_hz=rate_hz,
        center_hz=center_hz,
        payloads=payloads,
        text=bool(texts),
        own=_FLAGS.take(given),
        **plain,
    )
