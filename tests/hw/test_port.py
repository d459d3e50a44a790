"""A port's deferred reads. Only orders and counts are asserted, never durations."""

import asyncio
import os
import time
from contextlib import closing

import pytest

from gridsniff.hw.bitscope.port import attach
from gridsniff.hw.source import DeviceError


def test_a_port_coalesces_reads_in_a_transfer_and_still_notices_its_end():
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
        link.coalescer.expect_dump(time.monotonic(), len(sent), leisurely=False)
        assert await link.read(len(sent), 30) == sent
        link.coalescer.dump_came(time.monotonic())
        await sender
        return link.arrivals

    async def work():
        with closing(attach(ours, lambda: os.close(ours), "it was unplugged")) as link:
            assert len(await transfer(link, len(sent))) == 96
            assert max(size for size, _ in await transfer(link, len(sent))) > 128
            with pytest.raises(DeviceError, match="unplugged"):
                await transfer(link, 256)

    asyncio.run(work())


def test_a_deferred_read_can_be_ended_from_outside():
    ours, theirs = os.pipe2(os.O_NONBLOCK)

    async def work():
        with closing(attach(ours, lambda: os.close(ours), "it was unplugged")) as link:
            link.coalescer.expect_reply(time.monotonic(), 3600)
            reading = asyncio.create_task(link.read(5, 30))
            await asyncio.sleep(0)
            os.write(theirs, b"reply")
            await asyncio.sleep(0.01)
            unread_before = link.unread, reading.done()
            link.wake()
            return unread_before, await reading

    assert asyncio.run(work()) == ((0, False), b"reply")
    os.close(theirs)
