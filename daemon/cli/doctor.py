"""`gridsniff doctor`."""

import json
import sys
from dataclasses import asdict
from pathlib import Path

import click

from gridsniff.daemon.cli.common import config_option, json_option
from gridsniff.daemon.config.file import DEFAULT_PATH
from gridsniff.daemon.node.doctor.examination import examine
from gridsniff.dsp.text import printable


@click.command()
@config_option
@json_option
def command(config_path: Path | None, as_json: bool) -> None:
    """Check the libraries, clock, configuration, permissions, devices and broker. The exit status is 1 if any fails."""
    failed = False
    for finding in examine(config_path or DEFAULT_PATH):
        failed |= finding.result == "failed"
        words = f"{finding.result.replace('failed', 'FAILED'):<8}{finding.check}: {finding.detail}"
        print(json.dumps(asdict(finding)) if as_json else printable(words), flush=True)
    sys.exit(failed)
