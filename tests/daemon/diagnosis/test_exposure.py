"""The report's security section, from listening alone."""

from itertools import chain, count

import pytest

from gridsniff.dsp.g3.mac import frames
from gridsniff.dsp.prime.mac import build
from gridsniff.dsp.sim.night import Scenario
from tests.support import cli, json_lines, secured, validate
from tests.support.nights import START_S, diagnose, mirrored, simulate, write_pcap
from tests.support.secured import DISCONNECT, DONE, PASSWORD, READING, Dlms

MAC_FRAME_S = 276 * 2.24e-3


def concerns(path):
    records = list(map(validate, json_lines(cli("report", path, "--json").out)))
    assert {one["cause"] for one in records if one["kind"] == "finding"} <= {"weak_link"}  # of the repeated frames
    return {one["cause"]: one for one in records if one["kind"] == "security"}


def write_g3(path, bodies):
    write_pcap(path, ((START_S + 0.2 * place, body[frames.SEGMENT.size :]) for place, body in enumerate(bodies)), 230)
    return path


def well_secured():
    talk = Dlms()
    return chain(talk.session(), talk.session((DISCONNECT, DONE), "encryption"), talk.session())


def with_a_restart():
    return chain(Dlms().session(key="encryption"), Dlms().session((DISCONNECT, DONE, *READING), "encryption"))


CASES = {
    None: well_secured,
    "password_in_clear": lambda: Dlms(password=PASSWORD).session(),
    "readings_in_clear": lambda: Dlms(False).session(),
    "unauthenticated_command": lambda: Dlms(False).session((DISCONNECT, DONE)),
    "counter_reused": with_a_restart,
}


@pytest.mark.parametrize("cause", CASES)
def test_each_planted_case_over_prime_with_every_frame_sent_twice(tmp_path, cause):
    found = concerns(secured.write_prime(tmp_path / "in.pcap", secured.prime_pdus(CASES[cause](), copies=2)))
    assert list(found) == [cause] * bool(cause)
    assert all(one["meters"] == [secured.EUI48.hex(":")] for one in found.values())
    assert cause != "unauthenticated_command" or found[cause]["evidence"] == ["One was a disconnection."]


@pytest.mark.parametrize("cause", CASES)
def test_each_planted_case_over_g3_and_none_under_its_mac_cipher(tmp_path, cause):
    for is_secured in (False, True):
        bodies = [body for body in secured.g3_bodies(CASES[cause](), is_secured, 400) for _ in range(2)]
        assert list(concerns(write_g3(tmp_path / "in.pcap", bodies))) == [cause] * bool(cause and not is_secured)


@pytest.mark.parametrize(
    ("counters", "expected"),
    [
        ([5, 6, 6, 8, 7, 9], []),
        ([500, 501, 1, 2], ["counter_reused"]),
        (list(chain(*zip(range(20), count(90_000)))), ["duplicate_base_node"]),
    ],
)
def test_a_g3_coordinators_frame_counters(tmp_path, counters, expected):
    bodies = [frames.build("data", "781d", "0000", "0001", counter, bytes(20), counter) for counter in counters]
    assert list(concerns(write_g3(tmp_path / "in.pcap", bodies))) == expected


@pytest.mark.parametrize("is_restart", [False, True])
def test_two_prime_base_nodes_with_one_address_but_not_one_that_restarts(tmp_path, is_restart):
    first = [(number * MAC_FRAME_S, number) for number in range(60)]
    second = [((60.5 * is_restart + 0.4 + number) * MAC_FRAME_S, number + 11) for number in range(60)]
    packets = (
        (START_S + at_s, mirrored(build.beacon(secured.SNA, seq=seq % 32))) for at_s, seq in sorted(first + second)
    )
    write_pcap(path := tmp_path / "in.pcap", packets)
    assert list(concerns(path)) == ["duplicate_base_node"] * (not is_restart)
    assert ("Two base nodes use one address" in cli("report", path).out) != is_restart


@pytest.mark.parametrize(("standard", "expected"), [("g3", []), ("1.4", ["readings_in_clear"])])
def test_a_troubled_night_shows_only_what_it_really_exposes(standard, expected):
    faults = tuple((cause, None) for cause in ("weak_link", "flapping", "crosstalk", "base_restarted", "sniffer_blind"))
    site = diagnose(simulate(Scenario(20, 3600, faults, missed=0.2, seed=3), standard)[1])
    assert [one.cause for one in site.security] == expected
