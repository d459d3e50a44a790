"""`gridsniff demo`."""

import sys

import click

from gridsniff.daemon.bench.demo import run_demo
from gridsniff.daemon.cli.common import SECONDS
from gridsniff.daemon.records.terminal import stop_event


@click.command()
@click.option("--seconds", type=SECONDS, help="How long to listen. [default: 30; with --http, until Ctrl-C]")
@click.option("--http", metavar="PORT", type=click.IntRange(1, 65535), help="Also serve the fleet's page on this port.")
@click.option("--scopes", type=click.IntRange(1, 8), default=4, show_default=True, help="How many to emulate.")
@click.option(
    "--broker",
    type=click.Choice(["auto", "mosquitto", "embedded"]),
    default="auto",
    show_default=True,
    help="auto takes Mosquitto if it is installed.",
)
def command(seconds: float | None, http: int | None, scopes: int, broker: str) -> None:
    """Run emulated scopes on a simulated subnet, the real service, a broker and a subscriber, all on loopback."""
    sys.exit(0 if run_demo(seconds or (None if http else 30), scopes, broker, stop_event(), http) else 1)
