"""`gridsniff compile`."""

from pkgutil import resolve_name

import click

from gridsniff.daemon.cli.common import tell
from gridsniff.daemon.signals import SIGNALS


@click.command()
def command() -> None:
    """Compile every decoder's kernels into the cache, so that later starts are quick."""
    for name, signal in SIGNALS.items():
        resolve_name(signal.warm_up)()
        tell(f"{name}: ready")
