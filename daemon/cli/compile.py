"""`gridsniff compile`."""

import click

from gridsniff.daemon.cli.common import tell
from gridsniff.daemon.signals import SIGNALS
from gridsniff.hw.bitscope.stitcher import Stitcher


@click.command()
def command() -> None:
    """Compile every decoder's kernels into the cache, so that later starts are quick."""
    Stitcher(1.0)
    for name, signal in SIGNALS.items():
        signal.compile()
        tell(f"{name}: ready")
