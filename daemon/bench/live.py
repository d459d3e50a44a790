"""Reads a source for a command, which must stay able to stop while the device is silent."""

import math
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

from gridsniff.dsp.stream import SampleBlock
from gridsniff.hw.source import DeviceError, Source

_PATIENCE_S = 15.0
_STOPPING_S = 2.0


def _pump(source: Source, blocks: "queue.Queue[SampleBlock | Exception | None]", done: threading.Event) -> None:
    try:
        with closing(source.blocks()) as stream:
            for block in stream:
                blocks.put(block)
                if done.is_set():
                    break
        blocks.put(None)
    except Exception as fault:
        blocks.put(fault)


def _silence(source: Source) -> DeviceError:
    errors = [f"{scope['link']}: {scope['error']}" for scope in source.health().get("scopes", ()) if scope["error"]]
    return DeviceError("the source gives no samples; " + ("; ".join(errors) or "`gridsniff doctor` may say why"))


def live_blocks(source: Source, seconds: float | None, stop: threading.Event) -> Iterator[SampleBlock]:
    blocks: queue.Queue[SampleBlock | Exception | None] = queue.Queue(64)
    done, block_s, end_s = threading.Event(), time.monotonic(), math.inf
    pump = threading.Thread(target=_pump, args=(source, blocks, done), daemon=True)
    pump.start()
    try:
        while time.monotonic() < end_s:
            if stop.is_set() and end_s == math.inf:  # what was captured by now still comes through
                end_s = time.monotonic() + _STOPPING_S
                getattr(source, "stop", done.set)()
            try:
                block = blocks.get(timeout=0.2)
            except queue.Empty:
                if source.health().get("mode") == "none" or time.monotonic() - block_s > _PATIENCE_S:
                    raise _silence(source) from None
                continue
            if isinstance(block, Exception):
                raise block
            if block is None:
                return
            room = len(block.samples) if seconds is None else round(seconds * block.rate_hz) - block.index
            block_s = time.monotonic()
            if room > 0:
                yield replace(block, samples=block.samples[:room])
            if room < len(block.samples):
                return
    finally:
        done.set()
        while not blocks.empty():
            blocks.get()
        pump.join(2)
