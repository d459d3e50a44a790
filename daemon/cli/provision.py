"""`gridsniff provision`."""

import os
from pathlib import Path

import click

from gridsniff.daemon.cli.common import PATH
from gridsniff.daemon.node.provision import provision


@click.command()
@click.option("--root", type=PATH, default="/", help="Work on the system below this folder.")
def command(root: Path) -> None:
    """Move gridsniff.toml and the files that it names from /boot/firmware to /etc/gridsniff. Runs at boot."""
    os.umask(0o027)
    print(provision(root))
