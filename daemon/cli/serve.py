"""`gridsniff serve`."""

from pathlib import Path

import click

from gridsniff.daemon.cli.common import SECONDS, http_name_option, meters_option
from gridsniff.daemon.history.database import Database
from gridsniff.daemon.monitor.web.server import serving
from gridsniff.daemon.monitor.web.views import Views
from gridsniff.daemon.records.terminal import stop_event, tell


@click.command()
@click.argument("history")
@click.option(
    "--http", metavar="[HOST:]PORT", default="9477", show_default=True, help="On 127.0.0.1 unless HOST is given."
)
@http_name_option
@meters_option
@click.option("--seconds", type=SECONDS, help="Stop after this long.")
def command(history: str, http: str, http_names: tuple[str, ...], meters: Path | None, seconds: float | None) -> None:
    """Serve the fleet's page over HISTORY: a file, a sniffer's state directory, or postgresql://USER@HOST/DATABASE."""
    stop = stop_event()
    with Database(history) as database:
        with database.transaction():  # mistakes show here
            views = Views(database, meters)
        with serving(http, http_names, views) as url:
            tell(f"the page is at {url}")
            stop.wait(seconds)
