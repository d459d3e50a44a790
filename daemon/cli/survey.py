"""`gridsniff survey`."""

import json
import sys
from contextlib import ExitStack
from pathlib import Path

import click

from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.bench.live import live_blocks
from gridsniff.daemon.bench.surveying import survey
from gridsniff.daemon.cli.common import PATH, SECONDS
from gridsniff.daemon.cli.devices import choose_device
from gridsniff.daemon.cli.inputs import input_options
from gridsniff.daemon.records.terminal import report, stop_event
from gridsniff.daemon.signals.table import AUTO, DEFAULT_SIGNAL
from gridsniff.hw.captures.inputs import open_input
from gridsniff.hw.drivers import open_source


@click.command()
@click.argument("file", required=False)
@input_options
@click.option("--config", "config_path", type=PATH, help="Listen to this configuration's source, in place of FILE.")
@click.option("--source", "name", metavar="NAME", help="Which source, if it has several.")
@click.option("--seconds", type=SECONDS, default=120, show_default=True, help="How long to listen to a source.")
def command(file: str | None, inputs: InputOptions, config_path: Path | None, name: str | None, seconds: float) -> None:
    """Print, as JSON, the details of a real line's waveform that the project has yet to confirm. It holds no readings."""
    inputs = inputs.for_signal(DEFAULT_SIGNAL) if inputs.signal == AUTO else inputs
    if (file is None) == (config_path is None):
        raise click.UsageError("give a capture, or --config to listen to a source")
    with ExitStack() as stack:
        if file:
            blocks = inputs.blocks(inputs.capture(stack.enter_context(open_input(file, inputs.format)), stack))
        else:
            source = open_source(*choose_device(config_path, name, {}, inputs.signal), report)
            blocks = live_blocks(source, seconds, stop_event())
        found = survey(inputs, blocks)
    print(json.dumps(found, indent=1))
    sys.exit(0 if found["preambles"] else 1)
