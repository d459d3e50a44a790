"""`gridsniff compile`."""

import click

from gridsniff.daemon.records.terminal import tell
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.hw.bitscope.stitcher import Stitcher


@click.command()
@click.option(
    "--signal",
    "signals",
    type=click.Choice(list(SIGNALS)),
    multiple=True,
    help="Only this decoder; may be repeated. [default: all]",
)
def command(signals: tuple[str, ...]) -> None:
    """Compile the decoders' kernels into the cache, so that later starts are quick."""
    Stitcher(1.0)
    for name in signals or SIGNALS:
        SIGNALS[name].compile()
        tell(f"{name}: ready")
