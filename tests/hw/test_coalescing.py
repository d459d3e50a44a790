"""How late a port is read, and how often, for dumps that arrive evenly."""

import pytest

from gridsniff.hw.bitscope.clock import ScopeClock
from gridsniff.hw.bitscope.coalescing import ReadCoalescer

COUNT, TTY_BYTES = 12_288, 4095


def dump(coalescer, takes_s, leisurely=True):
    """The most bytes that waited, how late the end was seen, and whether the port was read as the last bytes came."""
    now_s, waited = 0.0, 0.0
    coalescer.expect_dump(now_s, COUNT, leisurely)
    while now_s < takes_s and (window := coalescer.next(now_s)):
        waited, now_s = max(waited, (window[1] - now_s) / takes_s * COUNT), window[1]
    coalescer.dump_came(max(now_s, takes_s))
    assert coalescer.next(now_s) is None
    return waited, max(0.0, now_s - takes_s), now_s < takes_s


@pytest.mark.parametrize("takes_s", [0.01, 0.1, 0.3])
def test_naps_never_fill_the_tty_and_oversleep_by_a_millisecond(takes_s):
    coalescer = ReadCoalescer()
    waited, late_s, _ = zip(*(dump(coalescer, takes_s) for _ in range(66)), strict=True)
    assert COUNT / 11 < max(waited) < TTY_BYTES and max(late_s) < 0.00101


def test_one_dump_in_sixteen_is_watched_and_all_without_leisure():
    coalescer = ReadCoalescer()
    assert [dump(coalescer, 0.1)[2] for _ in range(34)] == [True] * 2 + ([False] * 15 + [True]) * 2
    assert all(dump(coalescer, 0.1, leisurely=False)[2] for _ in range(20))


def test_dumps_that_were_slow_at_first_are_soon_known_to_be_quick():
    coalescer = ReadCoalescer()
    for _ in range(2):
        dump(coalescer, 0.1)
    late_s = [dump(coalescer, 0.08)[1] for _ in range(40)]
    assert late_s[0] > 0.005 and max(late_s[24:]) < 0.0025


def test_a_closing_packet_narrows_the_clock_and_an_impossible_one_does_not():
    clock = ScopeClock()
    own_s = clock.armed(0, asked_s=100.0, answered_s=100.02)
    clock.passed(own_s + 0.08, by_s=100.07)
    assert clock.doubt_s == pytest.approx(0.01)
    clock.passed(own_s + 0.08, by_s=100.082)
    assert (clock.doubt_s, clock.host_s(own_s)) == pytest.approx((0.001, 100.001))
