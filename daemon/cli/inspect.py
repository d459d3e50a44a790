"""`gridsniff inspect`."""

import sys
from contextlib import ExitStack
from pathlib import Path

import click

from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.bench.inspecting import inspect_blocks
from gridsniff.daemon.bench.report import write_report
from gridsniff.daemon.cli.common import PATH
from gridsniff.daemon.cli.inputs import input_options
from gridsniff.daemon.config.extras import require_extra
from gridsniff.daemon.records.files import writing
from gridsniff.daemon.records.terminal import progress_bar, tell
from gridsniff.dsp.text import counted, printable
from gridsniff.hw.captures.inputs import open_input


@click.command()
@click.argument("file")
@click.option(
    "--out", type=PATH, required=True, metavar="DIR", help="The folder for report.html, the plots and the data."
)
@click.option(
    "--frame", type=click.IntRange(1), default=1, show_default=True, help="Which frame, burst or lock to show."
)
@input_options
def command(file: str, out: Path, frame: int, inputs: InputOptions) -> None:
    """Show every stage of the receiver, as data and as plots. A frame that fails is shown as far as it got."""
    require_extra("matplotlib", "plot")
    with open_input(file, inputs.format) as given, ExitStack() as stack, progress_bar(given.path.name) as progress:
        capture = inputs.capture(given, stack, progress)
        inspection = inspect_blocks(capture, inputs.blocks(capture, progress), inputs.signal, inputs.options, frame)
    if capture.cut or capture.not_finite:
        tell(
            f"{file}: warning: "
            + (
                f"the file is cut short: {capture.cut}"
                if capture.cut
                else f"{counted(capture.not_finite, 'sample is', 'samples are')} NaN or infinite"
            )
        )
    with writing(out):
        page = write_report(inspection, given.path.name, out)
    print(*map(printable, (*inspection.causes, str(page))), sep="\n")
    sys.exit(0 if inspection.decoded else 1)
