"""`gridsniff status`. It imports nothing heavy, so that it answers at once on a Pi."""

import json
import sys
from pathlib import Path
from typing import Any

import click

from gridsniff.daemon.cli.common import config_option, json_option
from gridsniff.daemon.config.file import find_state_dir
from gridsniff.daemon.node.status_socket import TOPOLOGY, ask_status
from gridsniff.daemon.node.status_text import status_lines
from gridsniff.daemon.records.terminal import stop_event
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.text import printable


def _show(folder: Path, as_json: bool, with_tree: bool) -> bool:
    try:
        status: dict[str, Any] = ask_status(folder)
        topologies = ask_status(folder, TOPOLOGY) if with_tree else {}
    except OSError as fault:
        advice = (
            "use sudo, or join the gridsniff group"
            if isinstance(fault, PermissionError)
            else "start it, or check --config"
        )
        problem = f"the service is not running, or does not answer, in {folder}; {advice}"
        if as_json:
            print(json.dumps({"schema": 1, "kind": "status", "healthy": False, "problems": [problem]}), flush=True)
        print(f"gridsniff: {printable(problem)}", file=sys.stderr)
        return False
    if as_json:
        shown = [json.dumps(record) for record in (status, *topologies.values())]
    else:
        shown = [
            *status_lines(status),
            *(line for topology in topologies.values() for line in ("", *text_for(topology).tree(topology))),
        ]
    print(*map(printable, shown), sep="\n", flush=True)
    return bool(status["healthy"])


@click.command()
@config_option
@json_option
@click.option("--watch", is_flag=True, help="Refresh every second.")
@click.option("--tree", "with_tree", is_flag=True, help="Also show the subnets as trees.")
def command(config_path: Path | None, as_json: bool, watch: bool, with_tree: bool) -> None:
    """Show the running service's health. The exit status is 1 unless it is healthy."""
    folder, stop = find_state_dir(config_path), stop_event()
    while True:
        if watch and not as_json:
            click.clear()
        healthy = _show(folder, as_json, with_tree)
        if not watch or stop.wait(1):
            sys.exit(0 if healthy else 1)
