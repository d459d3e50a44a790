"""The real driver, scheduler and stitcher against emulated scopes, on a simulated clock."""

import asyncio
from itertools import pairwise

import numpy as np
import pytest

from gridsniff.dsp.blocks.impairments import Impairments
from gridsniff.hw.bitscope import registers
from gridsniff.hw.bitscope.alignment import align
from gridsniff.hw.bitscope.link import Link
from gridsniff.hw.bitscope.protocol import SerialScope
from gridsniff.hw.bitscope.schedule import make_plan
from gridsniff.hw.bitscope.scope import Setup
from gridsniff.hw.emulators.simulation import SimulatedLoop
from gridsniff.hw.source import DeviceError
from tests.support import lines

BUSY = lines.frames(60, start_s=1.0)
SPARSE = lines.frames(40, length=30, gap_s=0.4, start_s=1.0)


def lost_s(blocks):
    assert all(after.index == before.index + len(before.samples) + after.lost for before, after in pairwise(blocks))
    return sum(block.lost / block.rate_hz for block in blocks)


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
    [{"blind_while": "arming"}, {"latency_s": 0.004}, {"blind_s": 0.03}, {"blind_s": 0.125}, {"noise_steps": 1.5}],
)
def test_scopes_with_other_habits(habits):
    result, blocks, _ = lines.through_relay(
        lines.frames(30, lines.ALL_SCHEMES[3:], start_s=1.5), lines.units(4, **habits)
    )
    assert result.loss == lost_s(blocks) == 0


def test_a_slow_link_is_measured_and_not_assumed():
    health = lines.through_relay(SPARSE[:5], lines.units(4, blind_s=0.3))[2].relay.health()
    assert (health["mode"], health["advice"]) == ("trigger", "8 scopes would close the gap: add 4")


def test_quiet_overlaps_tones_and_timestamp_wrap():
    sent = lines.frames(50, lines.ALL_SCHEMES[3:], gap_s=0.4, start_s=1.0)
    result, blocks, relay = lines.through_relay(sent, lines.units(4), Impairments(70, tones=((61e3, -6), (50, 0))))
    assert sent[-1].end_s > 20 and result.loss == lost_s(blocks) == 0
    assert relay.stitcher.seams["timed"] > 50


@pytest.mark.parametrize("count", [1, 2])
def test_too_few_scopes_catch_short_frames_by_trigger(count):
    result, blocks, relay = lines.through_relay(SPARSE, lines.units(count))
    assert result.loss <= 0.05 and not result.repeated and lost_s(blocks) > 10
    assert relay.events[0]["advice"] == f"4 scopes would close the gap: add {4 - count}"


def test_a_silent_line_still_shows_that_the_scope_lives():
    _, blocks, relay = lines.through_relay(lines.frames(1, start_s=30), lines.units(1))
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
    for gain, span_v in ((4.0, 11.0), (0.1, 1.1)):
        sent = lines.frames(200, length=200, gap_s=0.3, start_s=1.0)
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
        scope, cancel = SerialScope(lambda: link, 250e3), asyncio.Event()
        cancel.set()
        await scope.open()
        return [await scope.trace(Setup(3.5, 0.5), cancel) for _ in range(2)]

    with asyncio.Runner(loop_factory=SimulatedLoop) as runner:
        return runner.run(run())


SOUND = {b"?": b"%s\rBS000500\r", b"D": b"%s02\rffffff00\r"}
CLOSING = b"00\r00003d80\r00000064\r"


@pytest.mark.parametrize("cancel", [b"%s" + CLOSING, CLOSING + b"%s", CLOSING + b"%s" + CLOSING])
def test_a_cancel_may_race_the_end_of_a_trace(cancel):
    assert [trace.count for trace in scripted(SOUND | {b"K": cancel, b"!": b"old ! samples%s"})] == [100, 100]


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
