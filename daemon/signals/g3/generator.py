"""Synthetic G3 lines."""

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice, takewhile

from gridsniff.daemon.signals import nights
from gridsniff.daemon.signals.g3 import night
from gridsniff.daemon.signals.recipe import Generated, Recipe
from gridsniff.dsp.blocks.adoption import check_choices
from gridsniff.dsp.blocks.streams import blocks_until
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.g3.conventions import CHOICES, Conventions
from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.g3.phy.params import ALL_CARRIERS, CENTER_HZ, NOTCHED, SCHEMES
from gridsniff.dsp.sim import g3_traffic as traffic


def _frames(recipe: Recipe) -> Iterator[traffic.Transmission]:
    own, schemes = recipe.own, recipe.chosen("schemes", SCHEMES)
    mode = traffic.Mode(own["tone_map"], own["coherent"], NOTCHED if own["notch"] else ALL_CARRIERS)
    if own["meters"]:
        return traffic.pan_traffic(own["meters"], recipe.seed, mode)
    if recipe.payloads:  # text goes into a data frame; bytes are a frame without its padding and FCS
        bodies = [
            frames.build("data", traffic.PAN, "0001", frames.BROADCAST, 0, one) if recipe.text else one
            for one in recipe.payloads
        ]
        given = [
            traffic.Transmission.of(body, scheme, mode) for body in bodies for scheme in schemes or [SCHEMES["robust"]]
        ]
        return cycle(given) if recipe.count or recipe.seconds else iter(given)
    if recipe.length is not None and recipe.length < traffic.OVERHEAD_BYTES:
        raise InputError(f"a secured data frame has at least {traffic.OVERHEAD_BYTES} bytes; give a larger --length")
    return traffic.acknowledged(
        traffic.random_frames(schemes or list(SCHEMES.values()), recipe.length, recipe.seed, mode)
    )


def _traffic(recipe: Recipe) -> Iterator[traffic.Transmission]:
    if nights.is_night(recipe):
        return map(night.transmission, night.simulate(nights.scenario(recipe), recipe)[1])
    sent = traffic.spaced(_frames(recipe), seed=recipe.seed)
    if seconds := recipe.seconds or (10.0 if recipe.own["meters"] and not recipe.count else None):
        sent = takewhile(lambda one: one.end_s <= seconds, sent)
    return islice(sent, recipe.count if recipe.count is not None or seconds or recipe.payloads else 16)


def generate(recipe: Recipe) -> Generated:
    recipe = nights.for_samples(recipe)
    if recipe.for_radio:
        recipe = replace(recipe, rate_hz=recipe.rate_hz or 1e6, center_hz=CENTER_HZ)
    seconds = recipe.seconds or max((sent.end_s for sent in _traffic(recipe)), default=0.0) + traffic.LEAD_IN_S
    rate_hz, clock_ratio = recipe.rate_hz or 250e3, 1 + recipe.impairments.clock_ppm * 1e-6
    if recipe.own["truth"]:
        with recipe.own["truth"].open("w") as truth:
            for sent in _traffic(recipe):
                scheme = sent.header.delimiter if sent.header.is_reply else sent.header.scheme.name
                truth.write(
                    json.dumps(
                        {"offset_s": round(sent.start_s * clock_ratio, 6), "scheme": scheme, "mpdu": sent.mpdu.hex()}
                    )
                    + "\n"
                )
    check_choices(recipe.own["conventions"], CHOICES)
    conventions = Conventions(**recipe.own["conventions"])
    samples = traffic.line_samples(
        _traffic(recipe), rate_hz, recipe.center_hz, recipe.impairments, seed=recipe.seed, conventions=conventions
    )
    if nights.is_night(recipe):
        samples = nights.with_faults(samples, night.simulate(nights.scenario(recipe), recipe)[0], recipe, rate_hz)
    return Generated(blocks_until(samples, seconds * max(clock_ratio, 1), rate_hz, recipe.center_hz or 0.0), seconds)
