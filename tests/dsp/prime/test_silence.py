"""The live model's `node_silent` rests on the same evidence as the report."""

import pytest

from gridsniff.dsp.prime.mac.stations import Station
from gridsniff.dsp.sim.night import Scenario
from tests.support import VECTORS, cli, json_lines, needs_vectors
from tests.support.nights import simulate


@pytest.mark.parametrize("version", ["1.3.6", "1.4"])
def test_only_the_dead_meter_is_silent(version):
    faults = (("meter_lost", 600.0), ("crosstalk", None), ("flapping", None), ("sniffer_blind", 3000.0))
    night, records = simulate(Scenario(16, 5400, faults, missed=0.15, unheard=0.5, seed=1), version)
    silent = [record["address"] for record in records if record.get("event") == "node_silent"]
    assert silent == [night.faults[0].meters[0].addresses[-1][1]]


def test_silence_s_is_a_floor():
    assert [Station().patience_s(least_s, 0.0) for least_s in (None, 60, 2000)] == [900, 900, 2000]
    assert [Station(keepalive_time_s=64).patience_s(least_s, 0.0) for least_s in (60, 2000)] == [128, 2000]


@needs_vectors
@pytest.mark.parametrize(("name", "count"), [("circutor13.pcap", 0), ("planted.pcap.gz", 6)])
def test_the_outside_nights(name, count):
    lines = cli("decode", VECTORS / "nights" / name, "--json", "--events").out.splitlines()
    assert len(json_lines("\n".join(line for line in lines if '"node_silent"' in line))) == count
