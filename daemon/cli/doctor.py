"""`gridsniff doctor`."""

import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import click

from gridsniff.daemon.cli.common import config_option, json_option
from gridsniff.daemon.config import load_config
from gridsniff.daemon.config_file import DEFAULT_PATH
from gridsniff.daemon.doctor import Finding, node
from gridsniff.daemon.status_socket import ask_status
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import printable


def _findings(path: Path) -> Iterator[Finding]:
    yield from (libraries := list(node.check_libraries()))
    yield from node.check_machine()
    try:
        config = load_config(path)
    except InputError as fault:
        yield Finding("failed", "configuration", str(fault))
        return
    yield Finding("ok", "configuration", f"{path}, node {config.node}")
    yield from node.check_files(config)
    if all(finding.result == "ok" for finding in libraries):
        from gridsniff.daemon.doctor.sources import check_source

        running = {}
        with suppress(OSError):
            running = {source["name"]: source for source in ask_status(config.state_dir)["sources"]}
        for source in config.sources:
            yield from check_source(source, running.get(source.name))
    yield from node.check_broker(config)


@click.command()
@config_option
@json_option
def command(config_path: Path | None, as_json: bool) -> None:
    """Check the libraries, clock, configuration, permissions, devices and broker. The exit status is 1 if any fails."""
    failed = False
    for finding in _findings(config_path or DEFAULT_PATH):
        failed |= finding.result == "failed"
        words = f"{finding.result.replace('failed', 'FAILED'):<8}{finding.check}: {finding.detail}"
        print(json.dumps(asdict(finding)) if as_json else printable(words), flush=True)
    sys.exit(failed)
