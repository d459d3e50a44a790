"""A simulated night of PRIME."""

from collections.abc import Iterator

from gridsniff.daemon.signals.recipe import Recipe
from gridsniff.dsp.prime.phy.params import SCHEMES
from gridsniff.dsp.sim.night import Heard, Night, Scenario
from gridsniff.dsp.sim.prime_night import PrimeNight
from gridsniff.dsp.sim.prime_traffic import Transmission


def simulate(scenario: Scenario, recipe: Recipe) -> tuple[Night, Iterator[Heard]]:
    simulation = PrimeNight(scenario, recipe.own["mac"])
    return simulation.night, simulation.frames()


def transmission(heard: Heard) -> Transmission:
    return Transmission(heard.start_s, heard.pdu, SCHEMES["dbpsk_cc"], heard.gain_db)
