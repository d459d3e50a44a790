"""The relay's own event loop, and a port's naps on it. Only orders and counts are asserted, never durations."""

import asyncio
import os
import threading
from contextlib import closing

import pytest

from gridsniff.hw.bitscope.loop import Loop
from gridsniff.hw.bitscope.port import attach
from gridsniff.hw.source import DeviceError


@pytest.fixture
def loop():
    with closing(Loop()) as opened:
        yield opened


def test_timers_come_in_order_and_never_early(loop):
    seen, start_s = [], loop.time()

    def note(name, due_s):
        seen.append((name, loop.time() >= due_s))

    for name, delay_s in (("c", 0.03), ("a", 0.01), ("b", 0.01)):
        loop.call_at(start_s + delay_s, note, name, start_s + delay_s)
    loop.call_later(0.02, note, "cancelled", 0).cancel()
    loop.call_soon(note, "cancelled", 0).cancel()
    loop.run(asyncio.sleep(0.04))
    assert seen == [("a", True), ("b", True), ("c", True)]


def test_a_flexible_call_shares_a_waking_or_makes_its_own(loop):
    async def work():
        seen, now_s, alone = [], loop.time(), asyncio.Event()
        loop.flexible[lambda: seen.append("shared")] = now_s, now_s + 3600
        loop.flexible[lambda: seen.append("too soon")] = now_s + 1800, now_s + 3600
        await asyncio.sleep(0.01)
        loop.flexible[alone.set] = loop.time(), loop.time() + 0.01
        await alone.wait()
        return seen

    assert loop.run(work()) == ["shared"]


def test_asyncios_own_tools_work_on_it(loop):
    async def spin():
        while True:
            await asyncio.sleep(0)

    async def work():
        rung = asyncio.Event()
        async with asyncio.TaskGroup() as tasks:
            spinner = tasks.create_task(spin())
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(rung.wait(), 0.01)
            spinner.cancel()
        threading.Timer(0.01, loop.call_from_thread, [rung.set]).start()
        return await rung.wait(), spinner.cancelled()

    assert loop.run(work()) == (True, True)
    loop.close()
    with pytest.raises(ValueError, match="closed"):
        loop.call_from_thread(print)


def test_a_fault_in_a_callback_ends_the_loop(loop):
    async def work():
        loop.call_soon(int, "no number")
        await asyncio.sleep(0)

    with pytest.raises(ValueError, match="no number"):
        loop.run(work())
    loop.run(asyncio.sleep(0))  # lets the first task end
    with pytest.raises(RuntimeError, match="no running"):
        asyncio.get_running_loop()


def test_a_port_naps_through_a_transfer_and_still_notices_its_end(loop):
    ours, theirs = os.pipe2(os.O_NONBLOCK)
    sent = os.urandom(12288)

    async def transfer(link, end):
        async def send():
            for start in range(0, end, 128):
                os.write(theirs, sent[start : start + 128])
                await asyncio.sleep(0.001)
            if end < len(sent):
                os.close(theirs)

        link.arrivals, sender = [], asyncio.create_task(send())
        link.naps.expect_dump(loop.time(), len(sent), leisurely=False)
        assert await link.read(len(sent), 30) == sent
        link.naps.dump_came(loop.time())
        await sender
        return link.arrivals

    async def work():
        with closing(attach(ours, lambda: os.close(ours), "it was unplugged")) as link:
            assert len(await transfer(link, len(sent))) == 96
            assert max(size for size, _ in await transfer(link, len(sent))) > 128
            with pytest.raises(DeviceError, match="unplugged"):
                await transfer(link, 256)
        assert not loop.flexible

    loop.run(work())


def test_a_nap_can_be_ended_from_outside(loop):
    ours, theirs = os.pipe2(os.O_NONBLOCK)

    async def work():
        with closing(attach(ours, lambda: os.close(ours), "it was unplugged")) as link:
            link.naps.expect_reply(loop.time(), 3600)
            reading = asyncio.create_task(link.read(5, 30))
            await asyncio.sleep(0)
            os.write(theirs, b"reply")
            await asyncio.sleep(0.01)
            unread_before = link.unread, reading.done()
            link.wake()
            return unread_before, await reading

    assert loop.run(work()) == ((0, False), b"reply")
    os.close(theirs)
