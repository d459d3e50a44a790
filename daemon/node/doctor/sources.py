"""Checks of each source's devices."""

import asyncio
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from gridsniff.daemon.node.config import SourceConfig
from gridsniff.daemon.node.doctor import Finding
from gridsniff.daemon.node.doctor.listening import CLIPPING, check_signal, listen
from gridsniff.daemon.node.doctor.machine import may_use
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.units import format_hz
from gridsniff.hw import usb
from gridsniff.hw.bitscope.checkup import Checkup, check_scope
from gridsniff.hw.bitscope.modes import Modes
from gridsniff.hw.bitscope.source import all_links, make_scope
from gridsniff.hw.settings import BitScopeSettings

_USUAL_JITTER_S = 0.001


def _scope_findings(link: str, found: Checkup, settings: BitScopeSettings) -> Iterator[Finding]:
    check = f"scope {link}"
    figures = (
        f"blind for {found.blind_s * 1e3:.0f} ms, noise {found.noise_v * 1e3:.1f} mV, clipping {found.clipping:.1%}"
    )
    yield Finding("ok", check, f"{found.revision}, {figures} on the {found.span_v:g} V range")
    if found.clipping > CLIPPING:
        yield Finding(
            "failed", check, "the signal clips; raise range_v or leave it out, or attenuate after the coupler"
        )
    elif found.noise_v < found.span_v / 256 / 10:
        yield Finding("warning", check, "the input is flat; is channel A wired to the coupler?")
    if found.stream_refusal:
        result: Literal["ok", "failed"] = "failed" if settings.mode == "stream" else "ok"
        yield Finding(result, check, f'mode = "stream" would not work: {found.stream_refusal}')
    else:
        yield Finding("ok", check, f"its continuous trace holds {format_hz(settings.rate, 'S/s')}")
    if not (access := may_use(Path(usb.serial_port(link)), os.R_OK | os.W_OK))[0]:
        yield Finding("failed", check, f"{access[1]} may not open it; run: sudo usermod -aG dialout {access[1]}")


def _mode_finding(name: str, checkups: list[Checkup], settings: BitScopeSettings) -> Finding:
    """What the service would choose for these scopes."""
    modes, refusal = Modes(settings), checkups[0].stream_refusal
    if refusal:
        modes.refuse_stream(refusal, 0.0, 0.0)
    jitter_s = _USUAL_JITTER_S if all(found.keeps_time for found in checkups) else None
    modes.choose([found.blind_s for found in checkups], jitter_s, True, 0.0)
    words = _mode_words(modes.describe())
    return Finding("warning" if modes.advice else "ok", name, words)


def _mode_words(device: Fields) -> str:
    more = {
        "relay": f"stalls of up to {device.get('slack_ms')} ms leave no gap",
        "trigger": "only frames that fit one window are caught",
    }
    parts = (device.get("reason"), device["advice"] or None, more.get(device["mode"]))
    return f"mode {device['mode']}: " + "; ".join(filter(None, parts))


def _check_scopes(name: str, source: SourceConfig, settings: BitScopeSettings) -> Iterator[Finding]:
    checkups = []
    for link in all_links(settings):
        try:
            checkups.append(asyncio.run(check_scope(make_scope(link, settings), settings)))
        except InputError as fault:
            yield Finding("failed", f"scope {link}", str(fault))
        else:
            yield from _scope_findings(link, checkups[-1], settings)
    if checkups:
        yield _mode_finding(name, checkups, settings)
        yield from check_signal(name, source)


def check_source(source: SourceConfig, running: Fields | None) -> Iterator[Finding]:
    """`running` is the service's own word on this source. While the service has a device, it is left alone."""
    name = f"source {source.name}"
    if running:
        sound = running["state"] in ("running", "ended")
        words = f"{running['error'] or running['state']} in the service; stop that to measure the devices"
        yield Finding("ok" if sound else "failed", name, words)
        if problem := running["device"].get("problem"):
            yield Finding("failed", name, problem)
        if "scopes" in running["device"]:
            yield Finding("warning" if running["device"]["advice"] else "ok", name, _mode_words(running["device"]))
        for scope in running["device"].get("scopes", ()):
            words = scope["error"] or f"{scope['revision']}, blind for {scope['blind_ms']} ms"
            yield Finding("failed" if scope["error"] else "ok", f"scope {scope['link']}", words)
        return
    try:
        yield from (
            _check_scopes(name, source, source.settings)
            if isinstance(source.settings, BitScopeSettings)
            else listen(name, source)
        )
    except (InputError, OSError) as fault:
        yield Finding("failed", name, str(fault))
