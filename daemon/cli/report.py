"""`gridsniff report`."""

import gc
import shutil
import sys
from pathlib import Path

import click

from gridsniff.daemon.bench.inputs import InputOptions
from gridsniff.daemon.bench.reporting import Request, make_report
from gridsniff.daemon.cli.common import DECIBELS, PATH, json_option, meters_option
from gridsniff.daemon.cli.inputs import input_options
from gridsniff.daemon.cli.keys import keys_option
from gridsniff.daemon.diagnosis.findings import Clock
from gridsniff.daemon.records.envelope import to_json
from gridsniff.daemon.records.exports import check_output
from gridsniff.daemon.records.files import writing
from gridsniff.daemon.report import records, text
from gridsniff.daemon.report.meter_list import MeterList
from gridsniff.daemon.report.report import Report
from gridsniff.daemon.report.times import parse_zone
from gridsniff.daemon.signals.deciphering import Deciphering
from gridsniff.dsp.errors import InputError

_OUTPUTS = (".html", ".csv", ".jsonl", ".txt")
_SCREEN = (120, 40)  # where the output is no terminal


def _content(report: Report, suffix: str) -> str:
    if suffix == ".html":
        from gridsniff.daemon.report.html import render

        return render(report)
    if suffix == ".jsonl":
        return "".join(to_json(record) + "\n" for record in records.records(report))
    return records.table(report) if suffix == ".csv" else text.in_full(report)


@click.command()
@click.argument("names", metavar="INPUT...", nargs=-1, required=True)
@meters_option
@click.option("--since", metavar="T", help="Like '2026-03-01 22:30', 22:30, 90s from the start, or -2h from the end.")
@click.option("--until", metavar="T", help="Written as --since is.")
@click.option("--compare", metavar="T", help="Set the time before T beside the time after it.")
@click.option(
    "--timezone", metavar="ZONE", help="For the times given and shown, like Europe/Madrid or local. [default: UTC]"
)
@click.option("--node", "nodes", multiple=True, help="Only this sniffer of a fleet's history or log.")
@click.option("--coupler-loss", type=DECIBELS, help="Added to levels in dBµV. [default: the source's coupler_loss_db]")
@json_option
@keys_option
@click.option("--out", "outputs", type=PATH, multiple=True, help=f"Also write here, by extension: {' '.join(_OUTPUTS)}")
@input_options
def command(
    names: tuple[str, ...],
    meters: Path | None,
    since: str | None,
    until: str | None,
    compare: str | None,
    timezone: str | None,
    nodes: tuple[str, ...],
    coupler_loss: float | None,
    as_json: bool,
    keys: Deciphering | None,
    outputs: tuple[Path, ...],
    inputs: InputOptions,
) -> None:
    """Say which meters fail, since when, why, and what to do.

    An INPUT is anything that `decode` reads, a history, or a sniffer's state directory.
    """
    for path in outputs:
        check_output(path, _OUTPUTS)
        if path.exists() and any(
            Path(name).exists() and path.samefile(name) for name in (*names, str(meters or names[0]))
        ):
            raise InputError("--out names a file that is also an input; write somewhere else")
    gc.freeze()  # the libraries' objects, which each collection would visit again
    gc.set_threshold(50_000)  # records hold no cycles
    clock, meter_list = Clock(parse_zone(timezone)), MeterList(meters) if meters else None
    report = make_report(names, inputs, Request(clock, meter_list, since, until, compare, nodes, coupler_loss, keys))
    for path in outputs:
        content = _content(report, path.suffix.lower())
        # Excel takes a CSV for UTF-8 only if it starts with the mark.
        has_mark = path.suffix.lower() == ".csv" and not content.isascii()
        with writing(path):
            path.write_bytes(content.encode("utf-8-sig" if has_mark else "utf-8", "replace"))
    if as_json:
        print(_content(report, ".jsonl"), end="")
    else:
        width, height = shutil.get_terminal_size(_SCREEN) if sys.stdout.isatty() else _SCREEN
        print(*text.screen(report, width, height - 1), sep="\n")
