"""A simulated night of G3."""

from collections.abc import Iterator
from dataclasses import replace

from gridsniff.daemon.signals.recipe import Recipe
from gridsniff.dsp.g3.mac.frames import FCS_BYTES
from gridsniff.dsp.g3.phy.header import Header
from gridsniff.dsp.sim.g3_night import SCHEME, G3Night
from gridsniff.dsp.sim.g3_traffic import Transmission
from gridsniff.dsp.sim.night import Heard, Night, Scenario


def simulate(scenario: Scenario, recipe: Recipe) -> tuple[Night, Iterator[Heard]]:
    simulation = G3Night(scenario)
    return simulation.night, simulation.frames()


def transmission(heard: Heard) -> Transmission:
    if len(heard.pdu) == FCS_BYTES:
        return Transmission(Header.for_reply(heard.pdu, True), heard.pdu, gain_db=heard.gain_db, start_s=heard.start_s)
    return replace(Transmission.of(heard.pdu[:-FCS_BYTES], SCHEME, gain_db=heard.gain_db), start_s=heard.start_s)
