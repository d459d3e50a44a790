"""`gridsniff wireshark`."""

from pathlib import Path

import click

from gridsniff.daemon.bench.wireshark import install
from gridsniff.daemon.cli.common import PATH
from gridsniff.dsp.text import printable


@click.command()
@click.option(
    "--dir",
    "folder",
    type=PATH,
    metavar="DIR",
    help="Write DIR/plugins and DIR/extcap. [default: Wireshark's own folders]",
)
def command(folder: Path | None) -> None:
    """Install the PRIME dissector and the live-capture program for Wireshark. Restart Wireshark afterwards."""
    for path in install(folder):
        print(printable(str(path)))
