"""Puts the dissector and the live-capture program where Wireshark looks for them."""

import os
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from gridsniff.daemon.records.files import write_atomically
from gridsniff.daemon.signals.table import SIGNALS

_ASKED = ("Personal Lua Plugins", "Personal Extcap path")


def _own_folders() -> tuple[Path, list[Path]]:
    """As tshark tells them. Without it: the plugins' usual folder, and the extcap folder both before and since 4.2."""
    with suppress(OSError, subprocess.SubprocessError, KeyError):
        printed = subprocess.run(
            ["tshark", "-G", "folders"], capture_output=True, text=True, timeout=60, check=True
        ).stdout
        told = {
            name.strip(): place.strip() for name, _, place in (line.partition(":") for line in printed.splitlines())
        }
        plugins, extcap = (Path(told[name]) for name in _ASKED)
        return plugins, [extcap]
    library, config = (
        Path.home() / ".local/lib/wireshark",
        Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config"),
    )
    return library / "plugins", [library / "extcap", config / "wireshark/extcap"]


def install(folder: Path | None) -> list[Path]:
    plugins, extcaps = (folder / "plugins", [folder / "extcap"]) if folder else _own_folders()
    scripts = {
        plugins / f"gridsniff-{name}.lua": source
        for name, signal in SIGNALS.items()
        if (source := signal.part("dissector", "source"))
    }
    for script, source in scripts.items():
        write_atomically(script, source().encode())
    programs = [extcap / "gridsniff" for extcap in extcaps]
    for program in programs:
        launcher = f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -P -m gridsniff.daemon.cli.extcap "$@"\n'
        write_atomically(program, os.fsencode(launcher))
        program.chmod(0o755)
    return [*scripts, *programs]
