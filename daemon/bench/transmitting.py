"""Sends samples through a radio, and turns it off afterwards."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np

from gridsniff.daemon.records.terminal import tell
from gridsniff.dsp.blocks.resampler import Resampler
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import SampleBlock
from gridsniff.dsp.units import format_hz
from gridsniff.hw.drivers import open_radio
from gridsniff.hw.radios.radio import Radio
from gridsniff.hw.radios.settings import RadioSettings

_LOWEST_HZ = 30e6  # below it, a board's output could be wired to the mains
_PIECE = 1 << 15
_KEPT_SAMPLES = 1 << 23


def again_and_again(make: Callable[[], Iterator[SampleBlock]]) -> Iterator[SampleBlock]:
    """A short signal is kept in memory; a long one is made afresh each time."""
    kept, size = [], 0
    for block in make():
        if (size := size + len(block.samples)) <= _KEPT_SAMPLES:
            kept.append(block)
        yield block
    while size:
        yield from kept if size <= _KEPT_SAMPLES else make()


def _send(radio: Radio, blocks: Iterator[SampleBlock], resampler: Resampler | None, stop: threading.Event) -> None:
    for block in blocks:
        samples = block.samples.astype(np.complex64, copy=False)
        for start in range(0, len(samples), _PIECE):
            if stop.is_set():
                return
            piece = samples[start : start + _PIECE]
            radio.send(resampler.process(piece) if resampler else piece)
    if resampler:
        radio.send(resampler.flush())


def transmit(
    driver: str, settings: RadioSettings, gain_db: float | None, blocks: Iterator[SampleBlock], stop: threading.Event
) -> None:
    if settings.tuned_hz < _LOWEST_HZ:
        raise InputError("gridsniff does not transmit below 30 MHz: on a power line it only listens")
    with closing(open_radio(driver, settings)) as radio:
        true_hz = radio.start_sending(gain_db)
        power = "its lowest power" if gain_db is None else f"a gain of {gain_db:g} dB"
        tell(f"sending on {format_hz(settings.tuned_hz)} at {format_hz(true_hz, 'S/s')}, with {power}")
        differs = abs(true_hz / settings.rate - 1) > 2e-6
        resampler = Resampler(settings.rate, true_hz, 0.42 * min(settings.rate, true_hz)) if differs else None
        _send(radio, blocks, resampler, stop)
    tell("the transmitter is off")
