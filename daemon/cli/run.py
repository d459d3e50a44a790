"""`gridsniff run`."""

from pathlib import Path

import click

from gridsniff.daemon.cli.common import config_option
from gridsniff.daemon.config.file import DEFAULT_PATH
from gridsniff.daemon.node.config import load_config
from gridsniff.daemon.node.logs import set_up_logging
from gridsniff.daemon.node.service import Service


@click.command()
@config_option
@click.option("--check", is_flag=True, help="Only check the configuration.")
def command(config_path: Path | None, check: bool) -> None:
    """Run the service. SIGHUP reloads the configuration; SIGTERM stops it cleanly."""
    config = load_config(config_path or DEFAULT_PATH)
    if check:
        print("\n".join(f"warning: {doubt}" for doubt in config.doubts()) or f"{config.path} is sound")
        return
    set_up_logging()
    Service(config).run()
