"""Synthetic PRIME lines."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import cycle, islice, takewhile

from gridsniff.daemon.signals import nights
from gridsniff.daemon.signals.prime import night
from gridsniff.daemon.signals.recipe import Generated, Recipe
from gridsniff.dsp.blocks.adoption import check_choices
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.prime.conventions import CHOICES, Conventions
from gridsniff.dsp.prime.phy.params import ALL_SCHEMES, HEADER_PDU_BYTES, SCHEMES
from gridsniff.dsp.prime.tuning import channel_hz
from gridsniff.dsp.sim import prime_traffic as traffic
from gridsniff.dsp.sim.prime_line import line_samples
from gridsniff.dsp.sim.prime_subnet import SimulatedSubnet


def _turn(given: str) -> float | None:
    with suppress(ValueError):
        if given == "random" or -1 <= float(given) <= 1:
            return None if given == "random" else float(given)
    raise InputError(f"--turn is a part of a turn, like 0.5625, or random; not {given!r}")


def _traffic(recipe: Recipe) -> Iterator[traffic.Transmission]:
    if nights.is_night(recipe):
        return map(night.transmission, night.simulate(nights.scenario(recipe), recipe)[1])
    schemes = recipe.chosen("schemes", ALL_SCHEMES)
    frame_type, turn = recipe.own["frame_type"], _turn(recipe.own["turn"])
    spaced = partial(traffic.spaced, seed=recipe.seed, frame_type=frame_type, turn=turn)
    sent: Iterator[traffic.Transmission]
    if recipe.own["meters"]:
        if frame_type != "A":
            raise InputError("a subnet's meters choose their own frame types: use --mac 1.4 in place of --frame-type")
        subnet = SimulatedSubnet(recipe.own["meters"], recipe.own["levels"], recipe.seed, version=recipe.own["mac"])
        sent = map(partial(replace, turn=turn), traffic.subnet_traffic(subnet, seed=recipe.seed))
    elif recipe.payloads:
        # A PHY tester's text follows four zero bytes, since a PDU's first two bits are not sent.
        pdus = [
            (bytes(4) + payload).ljust(HEADER_PDU_BYTES, b"\0") if recipe.text else payload
            for payload in recipe.payloads
        ]
        frames = [(pdu, scheme) for pdu in pdus for scheme in schemes or [SCHEMES["dbpsk_cc"]]]
        sent = spaced(cycle(frames) if recipe.count or recipe.seconds else frames)
    else:
        if recipe.length is not None and recipe.length < 13:
            raise InputError("a data PDU has at least 13 bytes; give a larger --length, or the bytes with --hex")
        schemes = schemes or list((SCHEMES if frame_type == "A" else ALL_SCHEMES).values())
        sent = spaced(traffic.random_frames(schemes, recipe.length, recipe.seed))
    if seconds := recipe.seconds or (10.0 if recipe.own["meters"] and not recipe.count else None):
        sent = takewhile(lambda one: one.end_s <= seconds, sent)
    return islice(sent, recipe.count if recipe.count is not None or seconds or recipe.payloads else 12)


def generate(recipe: Recipe) -> Generated:
    recipe = nights.for_samples(recipe)
    if recipe.for_radio:
        recipe = replace(recipe, rate_hz=recipe.rate_hz or 1e6, center_hz=channel_hz(recipe.own["channel"]))
    end_s = max((sent.end_s for sent in _traffic(recipe)), default=0.0) + traffic.LEAD_IN_S
    seconds, rate_hz, clock = (
        recipe.seconds or end_s,
        recipe.rate_hz or 250e3,
        1 / (1 + recipe.impairments.clock_ppm * 1e-6),
    )
    if recipe.own["truth"]:
        with recipe.own["truth"].open("w") as truth:
            for sent in _traffic(recipe):
                line = {"offset_s": round(sent.start_s / clock, 6), "scheme": sent.scheme.name, "mpdu": sent.pdu.hex()}
                truth.write(json.dumps(line | {"frame_type": sent.frame_type}) + "\n")
    check_choices(recipe.own["conventions"], CHOICES)
    conventions = Conventions(**recipe.own["conventions"])
    samples = line_samples(
        _traffic(recipe),
        rate_hz,
        recipe.center_hz,
        recipe.impairments,
        channel=recipe.own["channel"],
        seed=recipe.seed,
        conventions=conventions,
    )
    if nights.is_night(recipe):
        samples = nights.with_faults(samples, night.simulate(nights.scenario(recipe), recipe)[0], recipe, rate_hz)
    return Generated(blocks_until(samples, seconds / min(clock, 1), rate_hz, recipe.center_hz or 0.0), seconds)
