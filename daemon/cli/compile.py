"""`gridsniff compile`."""

import click

from gridsniff.daemon.cli.flags import signals_option
from gridsniff.daemon.records.terminal import tell
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.hw.bitscope.stitcher import Stitcher


@click.command()
@signals_option
def command(signals: tuple[str, ...]) -> None:
    """Compile the decoders' kernels into the cache, so that later starts are quick."""
    Stitcher(1.0)
    for name in signals or SIGNALS:
        SIGNALS[name].compile()
        tell(f"{name}: ready")
