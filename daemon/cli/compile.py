"""`gridsniff compile`."""

import click

from gridsniff.daemon.cli.flags import signals_option
from gridsniff.daemon.records.terminal import tell
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.hw.bitscope import stitcher


@click.command()
@signals_option
def command(signals: tuple[str, ...]) -> None:
    """Compile the decoders' kernels into the cache, so that later starts are quick."""
    stitcher.warm_up()
    for name in signals or SIGNALS:
        SIGNALS[name].compile()
        tell(f"{name}: ready")
