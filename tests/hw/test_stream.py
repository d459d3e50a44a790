"""One scope's continuous trace, and the choice between it and the trigger."""

import re
from contextlib import closing
from itertools import islice

import numpy as np
import pytest

from gridsniff.dsp.sim.prime_trials import decode_frames, score
from gridsniff.hw.bitscope.member import Member
from gridsniff.hw.bitscope.source import BitScopeSource
from gridsniff.hw.emulators.line import Line
from gridsniff.hw.emulators.rack import Rack
from gridsniff.hw.settings import BitScopeSettings
from tests.support import lines
from tests.support.lines import lost_s
from tests.support.simulated_relay import SimulatedRelay, Stalls

BUSY = lines.frames(60, start_s=1.0)


def modes(relay):
    return [event["mode"] for event in relay.events if event["event"] == "cover_changed"]


@pytest.mark.parametrize(
    ("rate", "habits"), [(250e3, {}), (500e3, {}), (250e3, {"latency_s": 0.004, "clock_ppm": 100})]
)
def test_one_scope_streams_with_no_mode_named(rate, habits):
    result, blocks, relay = lines.through_relay(BUSY, lines.units(1, stream_bytes_per_s=600e3, **habits), rate=rate)
    assert result.loss == lost_s(blocks) == 0 and modes(relay) == ["stream"]
    assert relay.health["reason"].endswith("one streams at the full rate") and relay.health["advice"] is None


@pytest.mark.parametrize(("link", "brings"), [(100e3, r"(9\d\.?\d?|100) kS/s"), (225e3, r"22\d kS/s")])
def test_a_slow_link_ends_in_trigger_mode_and_says_why(link, brings):
    relay = lines.through_relay(BUSY, lines.units(1, stream_bytes_per_s=link))[2]
    assert modes(relay) == ["trigger"] and re.search(f"brings {brings}, not 250 kS/s", relay.health["reason"])


def test_a_slow_link_fails_a_scope_that_must_stream():
    relay = lines.through_relay(BUSY, lines.units(1, stream_bytes_per_s=120e3), mode="stream")[2]
    assert "not 250 kS/s; lower rate" in relay.members[0].error


def test_a_stream_that_stops_holding_gives_way_and_is_tried_again():
    def congest(relay):
        relay.loop.call_at(3.0, setattr, relay.loop, "stalls", Stalls(0.04, every_s=(0.06, 0.08)))
        relay.loop.call_at(8.0, setattr, relay.loop, "stalls", Stalls(0.0))

    sent = lines.frames(300, start_s=1.0)
    result, blocks, relay = lines.through_relay(sent, lines.units(1), prepare=congest)
    assert modes(relay) == ["stream", "trigger", "stream"] and 10 < lost_s(blocks) < 17 and not result.repeated
    assert result.frames[-1]["mpdu"] == sent[-1].pdu.hex()


def test_three_scopes_of_four_stream_until_the_fourth_is_back():
    def fail(relay):
        relay.loop.call_at(2.0, relay.set_fault, 2, "silent")
        relay.loop.call_at(4.5, relay.set_fault, 2, None)

    _, blocks, relay = lines.through_relay(lines.frames(110, start_s=1.0), lines.units(4), prepare=fail)
    assert modes(relay) == ["relay", "stream", "relay"] and lost_s(blocks) < 0.8


@pytest.mark.parametrize("cause", ["link", "host"])
def test_a_loss_is_placed_and_measured(cause):
    """A sawtooth with a period of one second tells each sample's true time."""
    teeth = Line((np.arange(250_000, dtype=np.float32) / 250_000 - 0.5) * 4 for _ in range(9))
    blocks = []
    relay = SimulatedRelay(teeth, lines.units(1, gain=1.0, noise_steps=0.5), blocks.append, range_v=5.2)
    if cause == "link":
        relay.loop.call_at(2.4, relay.set_fault, 0, "silent")
        relay.loop.call_at(2.44, relay.set_fault, 0, None)
    else:
        relay.loop.stalls = Stalls(0.056, every_s=(2.456, 2.456))
    relay.run(4.0)
    (at,) = [number for number, block in enumerate(blocks) if block.lost]
    before = np.concatenate([block.samples for block in blocks[:at]])
    after = np.concatenate([block.samples for block in blocks[at:]])
    stepped_s = (after[:250].mean() - before[-250:].mean()) / 4 - 0.001
    assert stepped_s == pytest.approx(0.04, abs=0.005)
    assert lost_s(blocks) == pytest.approx(stepped_s, abs=0.002)


def test_the_range_follows_a_streamed_signal():
    result, _, relay = lines.through_relay(BUSY, lines.units(1, gain=4.0))
    assert relay.health["range_v"] == 11.0 and result.loss < 0.2


def test_stream_mode_on_a_terminal(tmp_path):
    sent = lines.frames(300)
    with Rack(lines.volts(sent), lines.units(1), tmp_path) as rack:
        source = BitScopeSource(BitScopeSettings(links=rack.links, mode="stream"), print)
        with closing(source.blocks()) as blocks:
            assert score(sent, decode_frames(islice(blocks, 15))).delivered >= 8


def test_scopes_that_seemed_slow_at_the_start_come_back_to_the_relay(monkeypatch):
    async def at_first_slow(member, *arguments, measure=Member.measure):
        is_first, samples = not member.blind_times_s, await measure(member, *arguments)
        member.blind_times_s.extend([0.15] * 16 * is_first)
        return samples

    monkeypatch.setattr(Member, "measure", at_first_slow)
    result, _, relay = lines.through_relay(lines.frames(30, start_s=6.0), lines.units(4))
    assert modes(relay) == ["stream", "relay"] and result.loss == 0
