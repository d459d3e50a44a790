"""`gridsniff compile`."""

from pathlib import Path

import click

from gridsniff.daemon.cli.flags import signals_option
from gridsniff.daemon.node import precompiling
from gridsniff.daemon.signals.table import SIGNALS


@click.command()
@signals_option
@click.option(
    "--config", "config_path", type=Path, metavar="FILE", help="Only the decoders that this configuration uses."
)
@click.option(
    "--memory-mb",
    type=click.IntRange(min=1),
    help="Work in steps, each of which ends once it has used so much memory. It takes longer.",
)
def command(signals: tuple[str, ...], config_path: Path | None, memory_mb: int | None) -> None:
    """Compile the decoders' kernels into the cache, so that later starts are quick."""
    names = [*signals, *precompiling.configured_signals(config_path)] if config_path else list(signals or SIGNALS)
    precompiling.compile_signals(list(dict.fromkeys(names)), memory_mb)
