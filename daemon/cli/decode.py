"""`gridsniff decode`."""

import sys
from contextlib import ExitStack
from pathlib import Path

import click

from gridsniff.daemon.bench.decoding import Decoding
from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.bench.outlet import OUTPUT_HELP, Outlet
from gridsniff.daemon.cli.common import json_option
from gridsniff.daemon.cli.inputs import input_options
from gridsniff.daemon.cli.keys import keys_option
from gridsniff.daemon.signals.deciphering import Deciphering
from gridsniff.daemon.signals.table import DECODERS
from gridsniff.dsp.errors import InputError


@click.command()
@click.argument("files", nargs=-1, required=True)
@input_options
@json_option
@keys_option
@click.option("--out", "outputs", multiple=True, metavar="PATH", help=OUTPUT_HELP)
@click.option("--tree", is_flag=True, help="Print the subnets as a tree, in place of the frames.")
@click.option("--events", is_flag=True, help="Also print events, such as meters registering and interferers coming.")
@click.option("--metrics", is_flag=True, help="Also print each file's metrics.")
def command(
    files: tuple[str, ...],
    inputs: InputOptions,
    as_json: bool,
    keys: Deciphering | None,
    outputs: tuple[str, ...],
    tree: bool,
    events: bool,
    metrics: bool,
) -> None:
    """Decode captures, or logs of frames. - is standard input."""
    if any(
        Path(out).exists() and Path(name).exists() and Path(out).samefile(name) for out in outputs for name in files
    ):
        raise InputError("--out names a file that is also an input; write somewhere else")
    if tree and not DECODERS[inputs.signal].is_on_a_line:
        raise InputError(f"--signal {inputs.signal} has no tree; leave --tree out")
    with ExitStack() as stack:
        more = {kind for kind, wanted in (("event", events), ("metrics", metrics)) if wanted}
        job = Decoding(inputs, Outlet(DECODERS[inputs.signal], outputs, stack, as_json, more, tree), tree, keys)
        for name in files:
            job.decode(name)
        if job.damaged:
            sys.exit(2)
    sys.exit(0 if job.decoded else 1)
