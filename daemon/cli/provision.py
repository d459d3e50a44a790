"""`gridsniff provision`."""

import os
from pathlib import Path

import click

from gridsniff.daemon.cli.common import PATH
from gridsniff.daemon.config.file import DEFAULT_PATH, find_state_dir
from gridsniff.daemon.node import state_dir


@click.command()
@click.option("--root", type=PATH, default="/", help="Work on the system below this folder.")
@click.option(
    "--state-dir", "only_state_dir", is_flag=True, help="Only make the state directory, for the service's user."
)
def command(root: Path, only_state_dir: bool) -> None:
    """Take gridsniff.toml, the files that it names, and authorized_keys from /boot/firmware. Runs at boot."""
    os.umask(0o027)
    if only_state_dir:
        state_dir.prepare(find_state_dir(root / DEFAULT_PATH.relative_to("/")))
        return
    from gridsniff.daemon.node.provisioning.boot import provision

    print(provision(root.absolute()))
