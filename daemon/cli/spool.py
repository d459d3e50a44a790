"""`gridsniff spool`."""

import json
import sqlite3
from contextlib import ExitStack
from pathlib import Path

import click

from gridsniff.daemon.cli.common import PATH, config_option, json_option
from gridsniff.daemon.config.file import find_state_dir
from gridsniff.daemon.node.spool.store import FILE_NAME
from gridsniff.daemon.node.spool.summary import discard, summarise
from gridsniff.daemon.node.state_dir import lock
from gridsniff.daemon.records.exports import FORMATS, Export, check_output
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import counted


@click.command()
@config_option
@json_option
@click.option("--out", "--export", "outputs", type=PATH, multiple=True, help="Copy them here: .jsonl .csv .pcapng .txt")
@click.option("--discard", "discarding", is_flag=True, help="Then delete them all. Stop the service first.")
def command(config_path: Path | None, as_json: bool, outputs: tuple[Path, ...], discarding: bool) -> None:
    """Show, export or discard the records on disk that wait for the broker. The service may be running, unless you discard."""
    folder = find_state_dir(config_path)
    if not folder.is_dir():
        raise InputError(f"there is no state directory {folder}; has the service run with this --config?")
    for path in outputs:
        check_output(path, tuple(FORMATS))
    if discarding:
        lock(folder)
    try:
        with ExitStack() as stack:
            summary = summarise(folder / FILE_NAME, [stack.enter_context(Export(path, text_for)) for path in outputs])
        if discarding:  # only now that any copy is whole
            summary["discarded"] = discard(folder / FILE_NAME)
    except sqlite3.Error as fault:
        raise InputError(f"the spool cannot be read ({fault}); if it is damaged, the service salvages it") from fault
    if as_json:
        print(json.dumps(summary))
        return
    print(
        f"{counted(summary['waiting'], 'record waits', 'records wait')}, "
        f"in {summary['bytes'] / 1e6:.1f} MB; {summary['dropped']} have been dropped"
    )
    if summary["waiting"]:
        kinds = ", ".join(f"{kind} {count}" for kind, count in summary["by_kind"].items())
        print(f"{kinds}; from {summary['oldest']} to {summary['newest']}")
    if discarding:
        print(f"{counted(summary['discarded'], 'record was', 'records were')} discarded")
