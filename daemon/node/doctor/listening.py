"""Listens to a source for a moment, and judges its samples."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from gridsniff.daemon.node.config import SourceConfig
from gridsniff.daemon.node.doctor import Finding
from gridsniff.daemon.node.doctor.machine import may_use
from gridsniff.daemon.signals.mistaken import other_signal
from gridsniff.daemon.signals.table import neighbours
from gridsniff.dsp.stream import Array, Fields, SampleBlock
from gridsniff.dsp.units import decibels, format_hz
from gridsniff.hw.drivers import open_source
from gridsniff.hw.settings import AlsaSettings, CommandSettings
from gridsniff.hw.streams.pace import VERDICT_S

CLIPPING = 0.002
_LISTEN_S, _LINE_S = 0.5, 2.0
_MOST_KEPT = 1 << 21
_BANDS = 48
_CLIFF_DB = 20.0


def band_edge(samples: Array) -> float | None:
    """The share of the band up to a cliff above which nothing comes through, signal or noise."""
    rows = samples[: len(samples) - len(samples) % (32 * _BANDS)].reshape(-1, 32 * _BANDS)
    if not len(rows):
        return None
    power = (np.abs(np.fft.rfft(rows * np.blackman(rows.shape[1]))[:, 1:]) ** 2).mean(axis=0)
    levels = 10 * np.log10(np.median(power.reshape(_BANDS, -1), axis=1) + 1e-30)
    # Judged against all that lies below, so that the edge of a strong signal is no cliff.
    for band in range(4, _BANDS - 4):
        if levels[band:].max() < min(
            levels[band - 4 : band].max() - _CLIFF_DB, levels[1 : band - 2].min() - _CLIFF_DB / 2
        ):
            return band / _BANDS
    return None


def _card_findings(name: str, settings: AlsaSettings, health: Fields, samples: Array) -> Iterator[Finding]:
    if not samples.any():
        yield Finding("warning", name, "every sample is zero; check column, and unmute the input with alsamixer")
    elif (edge := band_edge(samples)) and edge < 0.85:
        words = f"nothing comes through above about {format_hz(round(edge * settings.rate / 2, -3))}"
        yield Finding(
            "warning",
            name,
            f"{words}, so the card filters or resamples the band away; use its hw: device, or another card",
        )
    if not health["direct"] and settings.device.startswith(
        ("default", "plug", "sysdefault", "pulse", "pipewire", "dsnoop")
    ):
        yield Finding(
            "warning", name, f"{settings.device} may resample without a word; name the card itself, like hw:CARD=USB"
        )
    for node in sorted(Path("/dev/snd").glob("pcm*c"))[:1]:
        if not (access := may_use(node, os.R_OK | os.W_OK))[0]:
            yield Finding("failed", name, f"{access[1]} may not open it; run: sudo usermod -aG audio {access[1]}")


def _check_signal(name: str, source: SourceConfig, blocks: list[SampleBlock]) -> Iterator[Finding]:
    if other := other_signal(source.signal, source.options, blocks):
        yield Finding("failed", name, f'the line carries {other}, and not {source.signal}; set signal = "{other}"')


def check_signal(name: str, source: SourceConfig) -> Iterator[Finding]:
    """For scopes, which may give nothing for seconds."""
    device, blocks = open_source(source.driver, source.settings, lambda event, details: None), list[SampleBlock]()
    if neighbours(source.signal) and (stop := getattr(device, "stop", None)):
        (timer := threading.Timer(_LINE_S + 1, stop)).start()
        with closing(device.blocks()) as stream:
            blocks += stream
        timer.cancel()
        yield from _check_signal(name, source, blocks)


def listen(name: str, source: SourceConfig) -> Iterator[Finding]:
    device, kept = open_source(source.driver, source.settings, lambda event, details: None), list[SampleBlock]()
    listen_s = _LINE_S if neighbours(source.signal) else _LISTEN_S
    listen_s = VERDICT_S if isinstance(source.settings, AlsaSettings | CommandSettings) else listen_s
    samples = clipped = lost = 0
    energy, end_s = 0.0, None
    with closing(device.blocks()) as blocks:
        for block in blocks:
            samples, clipped, lost = samples + len(block.samples), clipped + block.clipped, lost + block.lost
            energy += float(np.vdot(block.samples, block.samples).real)
            kept += [block] * (not kept or samples <= _MOST_KEPT)
            if time.monotonic() > (end_s := end_s or time.monotonic() + listen_s):
                break
    source.options.check_band(block.rate_hz, block.center_hz if block.is_complex else None)
    level = f"{decibels(energy / samples)} dB{block.unit}"
    yield Finding("ok", name, f"{source.driver} gives {format_hz(block.rate_hz, 'S/s')} at {level}")
    if clipped > CLIPPING * samples:
        yield Finding("failed", name, f"{clipped / samples:.1%} of the samples clip; lower the gain")
    if lost:
        yield Finding("warning", name, f"{lost} samples were lost; lower rate, or use a faster link")
    if problem := device.health().get("problem"):
        yield Finding("failed", name, problem)
    yield from _check_signal(name, source, kept)
    if isinstance(source.settings, AlsaSettings):
        yield from _card_findings(name, source.settings, device.health(), np.concatenate([one.samples for one in kept]))
