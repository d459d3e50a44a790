"""Finds the conventions with which a header's soft bits pass their check."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from gridsniff.dsp.blocks.adoption import Adoption
from gridsniff.dsp.prime.conventions import Conventions
from gridsniff.dsp.prime.phy import header as phy_header
from gridsniff.dsp.prime.phy import section
from gridsniff.dsp.prime.phy.layout import COPIES, TYPE_A, TYPE_B, Form
from gridsniff.dsp.stream import Array

_LAYOUT_NAMES = {"A": ("interleaver",), "B": ("interleaver", "repeat", "scramble", "shift")}
_MOST_LAYOUTS = 8


@lru_cache(maxsize=4)
def _layouts(form: Form, values: tuple[tuple[str, ...], ...]) -> tuple[list[Conventions], Array, Array]:
    """Each way of laying the header out, with its places and its scrambler's signs: (layout, coded bit)."""
    layouts = [Conventions(**dict(zip(_LAYOUT_NAMES[form.name], one, strict=True))) for one in product(*values)]
    sections = [section.header_section(layout, form) for layout in layouts]
    signs = 1 - 2 * np.array([one.scrambler for one in sections], np.int8)
    return layouts, np.array([one.places for one in sections]), signs


def _likely_layouts(form: Form, air: Array, adoption: Adoption[Conventions]) -> list[Conventions]:
    """Type B's four copies agree only under the right repetition, which rules out most layouts with no decoding."""
    values = tuple(tuple(adoption.open_values(name)) for name in _LAYOUT_NAMES[form.name])
    layouts, places, signs = _layouts(form, values)
    if form is TYPE_A:
        return layouts
    agreement = np.abs((air.ravel()[places] * signs).reshape(len(layouts), COPIES, -1).sum(axis=1)).sum(axis=1)
    ranked = np.argsort(-agreement, kind="stable")[:_MOST_LAYOUTS]
    return [layouts[n] for n in ranked if agreement[n] > 0.85 * agreement[ranked[0]]]


def alternatives(form: Form, sweep: str, air: Array, adoption: Adoption[Conventions]) -> Iterator[Conventions]:
    """The likeliest first. The pilots play no part in a differential reading, so they are settled later."""
    settled = {"b_chirp" if form is TYPE_B else "chirp": sweep, "pilot_pn": adoption.open_values("pilot_pn")[0]}
    for layout, code_order in product(_likely_layouts(form, air, adoption), adoption.open_values("code_order")):
        conventions = replace(layout, code_order=code_order)
        part = section.header_section(conventions, form)
        for variant in phy_header.passing_checks(part.read(air)[0], form):
            if variant in adoption.open_values("header_crc"):
                yield replace(conventions, header_crc=variant, **settled)
