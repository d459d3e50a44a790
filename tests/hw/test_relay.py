"""The real driver, scheduler and stitcher against emulated scopes, on a simulated clock."""

import asyncio
import errno

import numpy as np
import pytest
import serial

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.hw.bitscope import registers
from gridsniff.hw.bitscope.alignment import align
from gridsniff.hw.bitscope.link import Link
from gridsniff.hw.bitscope.port import open_serial
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.rate_backoff import RateBackoff
from gridsniff.hw.bitscope.schedule import make_plan
from gridsniff.hw.bitscope.scope import Setup
from gridsniff.hw.settings import BitScopeSettings
from gridsniff.hw.source import DeviceError
from tests.support import lines
from tests.support.lines import lost_s
from tests.support.simulated_relay import SimulatedLoop, SimulatedRelay, Stalls

BUSY = lines.frames(60, start_s=1.0)
SPARSE = lines.frames(40, length=30, gap_s=0.4, start_s=2.0)
NO_STREAM = {"stream_bytes_per_s": 100e3}


def test_register_writes_are_the_documented_bytes():
    assert registers.write_commands({"ClockTicks": 40}) == b"2e@28z00s"


@pytest.mark.parametrize(("rate", "needed"), [(200e3, 3), (250e3, 4), (500e3, 6)])
def test_enough_scopes_lose_nothing_and_one_fewer_says_so(rate, needed):
    result, blocks, relay = lines.through_relay(BUSY, lines.units(needed), rate=rate)
    assert (result.loss, result.repeated, lost_s(blocks)) == (0, 0, 0)
    assert min(frame["quality"]["snr_db"] for frame in result.frames) > 25
    assert relay.relay.health()["scopes"][0]["blind_ms"] == pytest.approx(100, abs=2)
    plan = make_plan(12288 / rate, [0.1] * (needed - 1))
    assert (plan.mode, plan.scopes_needed) == ("trigger", needed)


@pytest.mark.parametrize(
    "habits",
    [
        {"blind_while": "arming"},
        {"latency_s": 0.004},
        {"blind_s": 0.03},
        {"blind_s": 0.125},
        {"noise_steps": 1.5},
        {"obeys_timeout": False},
    ],
)
def test_scopes_with_other_habits(habits):
    result, blocks, _ = lines.through_relay(
        lines.frames(30, lines.ALL_SCHEMES[3:], start_s=1.5), lines.units(4, **habits)
    )
    assert result.loss == lost_s(blocks) == 0


def worsening(relay):
    relay.loop.stalls = Stalls(0.028)
    relay.loop.call_at(3.0, setattr, relay.loop, "stalls", Stalls(0.045))
    relay.loop.call_at(5.0, setattr, relay.loop, "stalls", Stalls(0.06))


def test_a_stalling_host_eases_the_rate_unless_one_is_named():
    sent = lines.frames(120, start_s=1.5)
    result, blocks, relay = lines.through_relay(sent, lines.units(4), prepare=worsening)
    assert (result.loss, result.repeated, lost_s(blocks), relay.health["eased_to_hz"]) == (0, 0, 0, 200_000)
    assert {block.rate_hz for block in blocks} == {250e3}
    assert min(frame["quality"]["snr_db"] for frame in result.frames) > 25
    _, blocks, relay = lines.through_relay(sent, lines.units(4), prepare=worsening, rate=250e3)
    assert lost_s(blocks) and "eased_to_hz" not in relay.health


def test_a_calm_host_gets_the_full_rate_and_gets_it_back():
    assert "eased_to_hz" not in lines.through_relay(BUSY, lines.units(4))[2].health
    easing, plan, rates_hz = (
        RateBackoff(BitScopeSettings(links=("a",))),
        make_plan(0.049, [0.1] * 4, jitter_s=0.001),
        [],
    )
    for second in range(700):
        easing.note(plan, easing.slack_s(plan) - 0.025 * (second == 20), second)
        rates_hz.append(round(easing.rate_hz))
    assert rates_hz == [250_000] * 20 + [222_222] * 600 + [250_000] * 80


@pytest.mark.parametrize(("count", "stall_s"), [(4, 0.02), (5, 0.06)])
def test_stalls_of_the_host_leave_no_gap(count, stall_s):
    sent = lines.frames(250, start_s=1.5)
    result, blocks, relay = lines.through_relay(sent, lines.units(count, latency_s=0.001), stall_s=stall_s)
    assert result.loss == lost_s(blocks) == 0
    assert relay.health["timed_by"] == "scopes" and relay.health["slack_ms"] > 1e3 * stall_s


def test_a_stall_past_the_slack_is_reported_as_a_gap():
    result, blocks, _ = lines.through_relay(BUSY, lines.units(4), stall_s=0.08)
    assert 0 < lost_s(blocks) < 0.8 and not result.repeated


def test_a_late_arming_is_done_again():
    def delay_some(relay):
        def hold(scope):
            def late(data):
                scope.receive = receive  # only this once
                relay.loop.call_later(0.008, receive, data)

            receive = scope.receive
            scope.receive = lambda data: (late if data.endswith(b"D") else receive)(data)

        for number in range(4):
            relay.loop.call_at(2 + number / 2, lambda number=number: hold(relay.scopes[number]))

    result, blocks, relay = lines.through_relay(BUSY, lines.units(4), prepare=delay_some)
    assert relay.health["rearmed"] >= 4 and result.loss == lost_s(blocks) == 0


def test_the_overlap_follows_the_jitter():
    steady, shaky = (lines.through_relay(BUSY, lines.units(4, latency_s=s))[2].health for s in (0.0003, 0.004))
    assert 2.5 <= steady["overlap_ms"] < 2.8 and shaky["overlap_ms"] > 3.8


def test_a_scope_that_ignores_its_timeout_is_armed_by_the_host():
    assert lines.through_relay(BUSY[:10], lines.units(4, obeys_timeout=False))[2].health["timed_by"] == "host"


def test_a_window_longer_than_the_longest_timeout_still_ends():
    blocks = []
    relay = SimulatedRelay(lines.volts(BUSY), lines.units(2), blocks.append, rate=25e3)
    relay.run(6.0)
    assert relay.health["mode"] == "relay" and not lost_s(blocks) and sum(block.duration_s for block in blocks) > 3


@pytest.mark.parametrize(("count", "stop_s"), [(1, 3.0), (4, 3.0), (4, 3.017), (4, 3.033), (5, 3.0)])
def test_a_stop_fetches_what_the_scopes_hold(count, stop_s):
    blocks = []
    SimulatedRelay(lines.volts(BUSY), lines.units(count), blocks.append).run(stop_s)
    assert blocks[-1].time_s + blocks[-1].duration_s == pytest.approx(stop_s, abs=0.007) and not lost_s(blocks)


@pytest.mark.parametrize("comparator_v", [-0.05, 0.0, 0.05])
def test_weak_frames_fire_a_comparator_that_is_off(comparator_v):
    units = lines.units(1, comparator_v=comparator_v)
    result, _, relay = lines.through_relay(SPARSE, units, rms=0.03 / 2**0.5, mode="trigger", range_v=1.1)
    assert result.loss <= 0.1 and relay.members[0].windows < 55


def test_noise_that_fires_the_trigger_raises_its_level():
    sent = lines.frames(40, lines.ALL_SCHEMES[3:4], 30, gap_s=0.4, start_s=3.0)
    result, _, relay = lines.through_relay(sent, lines.units(1), Impairments(18), mode="trigger")
    assert result.loss <= 0.1 and relay.members[0].windows < 60


def test_a_denied_port_names_the_units_device_list(monkeypatch):
    def deny(*arguments, **options):
        raise serial.SerialException(errno.EPERM, "could not open port")

    monkeypatch.setattr(serial, "Serial", deny)
    with pytest.raises(DeviceError, match=r"DeviceAllow.*systemctl restart"):
        open_serial("/dev/ttyUSB0")


def test_a_slow_link_is_measured_and_not_assumed():
    health = lines.through_relay(SPARSE[:5], lines.units(4, blind_s=0.3, **NO_STREAM))[2].health
    assert (health["mode"], health["advice"]) == ("trigger", "8 scopes would close the gap: add 4")


def test_quiet_overlaps_tones_and_timestamp_wrap():
    sent = lines.frames(50, lines.ALL_SCHEMES[3:], gap_s=0.4, start_s=1.0)
    result, blocks, relay = lines.through_relay(sent, lines.units(4), Impairments(70, tones=((61e3, -6), (50, 0))))
    assert sent[-1].end_s > 20 and result.loss == lost_s(blocks) == 0
    assert relay.health["seams"]["timed"] > 400


@pytest.mark.parametrize("count", [1, 2])
def test_too_few_scopes_catch_short_frames_by_trigger(count):
    result, blocks, relay = lines.through_relay(SPARSE, lines.units(count, **NO_STREAM))
    assert result.delivered >= 38 and not result.repeated and lost_s(blocks) > 10
    assert relay.events[0]["advice"] == f"4 scopes would close the gap: add {4 - count}"


def test_a_silent_line_still_shows_that_the_scope_lives():
    _, blocks, relay = lines.through_relay(lines.frames(1, start_s=30), lines.units(1), mode="trigger")
    assert len(blocks) >= 5 and relay.members[0].faults == 0


@pytest.mark.parametrize("fault", ["silent", "babbling"])
@pytest.mark.parametrize(("count", "most_lost_s"), [(5, 1.0), (4, 4.0)])
def test_a_failed_scope_is_planned_around_reset_and_taken_back(fault, count, most_lost_s):
    resets = []

    def prepare(relay):
        def reset_usb():  # nothing else cures it
            resets.append(relay.members[2].faults)
            relay.set_fault(2, None)
            return True

        relay.members[2].reset_usb = reset_usb
        relay.loop.call_at(2.0, relay.set_fault, 2, fault)

    result, blocks, relay = lines.through_relay(lines.frames(110, start_s=1.0), lines.units(count), prepare=prepare)
    assert lost_s(blocks) < most_lost_s and not result.repeated and not result.wrong_but_ok
    assert [event["event"] for event in relay.events if "link" in event] == [
        "scope_failed",
        "usb_reset",
        "scope_recovered",
    ]
    assert resets == [3] and (relay.relay.plan.mode, relay.relay.plan.scopes) == ("relay", count)


def test_the_range_follows_the_signal():
    for gain, span_v, count in ((4.0, 11.0, 50), (0.1, 1.1, 200)):  # it takes 30 s for each step down
        sent = lines.frames(count, length=200, gap_s=0.3, start_s=1.0)
        result, _, relay = lines.through_relay(sent, lines.units(4, gain=gain))
        assert relay.relay.health()["range_v"] == span_v and result.loss < 0.05


def test_alignment_is_good_to_a_small_part_of_a_sample():
    line = lines.volts(lines.frames(1, length=700, start_s=0.0))
    earlier, later = line.sample(0.0, 4e-6, 12288), 0.9 * line.sample(9876.37 * 4e-6, 4e-6, 12288) + 0.1
    match = align(earlier, later, 9500, 1000, 250e3)
    assert (match.earlier_at - match.later_at, match.gain) == pytest.approx((9876.37, 1 / 0.9), abs=0.02)
    noise = np.random.default_rng(0).standard_normal((100, 2, 12288), np.float32)
    assert not any(align(first, second, 9500, 1000, 250e3) for first, second in noise)


def scripted(replies):
    """Runs the driver against a scope that echoes, then answers by the command's last letter."""

    async def run():
        link = Link(lambda data: link.feed(replies.get(data[-1:], b"%s") % data))
        scope, traces = SerialScope(lambda: link, 250e3), []
        await scope.open()
        for _ in range(2):
            await scope.arm(Setup(3.5, trigger_v=0.5))
            scope.cut_short()
            traces.append(await scope.finish())
        return traces

    with asyncio.Runner(loop_factory=SimulatedLoop) as runner:
        return runner.run(run())


SOUND = {b"?": b"%s\rBS000500\r", b"D": b"%s02\rffffff00\r"}
CLOSING = b"00\r00003d80\r00000064\r"


@pytest.mark.parametrize("cancel", [b"%s" + CLOSING, CLOSING + b"%s", CLOSING + b"%s" + CLOSING])
def test_a_cancel_may_race_the_end_of_a_trace(cancel):
    assert [trace.sample_count for trace in scripted(SOUND | {b"K": cancel, b"!": b"old ! samples%s"})] == [68, 68]


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ({b"?": b"%s\rBS001003\r"}, "only the BitScope Micro"),
        ({b"U": b"x%s"}, "garbled echo"),
        ({b"D": b"%s"}, "no answer"),
        ({b"D": b"%s02\rzzzzzzzz\r"}, "garbled reply"),
    ],
)
def test_wrong_replies_are_named(replies, cause):
    with pytest.raises(DeviceError, match=cause):
        scripted(SOUND | replies)
